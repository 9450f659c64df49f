"""``python -m pyro_isb``, which ``torchrun -m`` can start."""

from pyro_isb.cli import main

raise SystemExit(main())
