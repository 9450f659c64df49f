"""The Schrödinger bridge between Gaussian mixtures in closed form, as an ensemble.

These terms are used throughout:

- A *member* is one bridge of the ensemble. A *pair* is a component of one snapshot's mixture and a
  component of the next, which a Gaussian bridge joins.
- A *group* is a cluster of one snapshot with nearly empty space around it (``groups.Groups``). It
  may have many components. A *lineage* is a set of groups in two snapshots that exchanges no mass
  with the others (``groups.Lineages``).
- The *memory* τ is the relaxation time of Langevin dynamics within a group, and is infinite where
  there are none. Those dynamics are called *mixing*.
- The *reference* is the linear SDE that the bridge stays close to. A *knot* is the grid index of a
  snapshot, and a *position* is a time between two knots, counted in grid steps from the earlier.
- Covariances are dense among the first ``block_size`` coordinates, and diagonal in the others.
"""
