"""The command's arguments."""

import argparse
from pathlib import Path

from pyro_isb._version import __version__


def build_parser() -> argparse.ArgumentParser:
    """Return the parser for ``pyro-isb``."""
    parser = argparse.ArgumentParser(
        prog="pyro-isb", description="Learn an SDE from snapshots over time, and draw its paths."
    )
    parser.add_argument("--version", action="version", version=f"pyro-isb {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    _add_fit(commands.add_parser("fit", help="fit a bridge to a table or to AnnData"))
    _add_sample(commands.add_parser("sample", help="draw paths from a saved bridge, as CSV"))
    return parser


def _add_fit(parser: argparse.ArgumentParser) -> None:
    parser.description = "The first and last times are the ends; the others are observations."
    add = parser.add_argument
    add("table", type=Path, help="a text, .xlsx, Parquet or FCS table, or AnnData (.h5ad, .zarr)")
    add("--files", metavar="COLUMN", help="the table is a sample sheet, with paths in COLUMN")
    add("--time", default="time", metavar="COLUMN", help="the time column (default: time)")
    add("--clock", metavar="COLUMN", help="the time of day, if --time has only the date")
    add("--out", type=Path, metavar="FOLDER", help="where to write the results")
    add("--columns", nargs="+", metavar="NAME", help="the coordinates (default: those of numbers)")
    add("--dry-run", action="store_true", help="print what was read and the plan, and stop")
    again = parser.add_mutually_exclusive_group().add_argument
    again("--resume", action="store_true", help="go on from the checkpoint in FOLDER")
    again("--overwrite", action="store_true", help="replace earlier results in FOLDER")

    add = parser.add_argument_group("an experiment with arms").add_argument
    add("--condition", nargs="+", metavar="COLUMN", help="what tells the arms apart")
    add("--replicate", metavar="COLUMN", help="cultures, animals or the like, for contrasts")
    add("--shared-start", action="store_true", help="every arm starts from all the first rows")

    add = parser.add_argument_group("the fit").add_argument
    add("--seed", type=int, metavar="N", help="fixes the result")
    add(
        "--likelihood",
        metavar="NAME",
        help="gaussian[:SCALE], student-t[:SCALE], counts[:DIM], poisson, "
        "negative-binomial[:CONCENTRATION], or file.py:function",
    )
    add("--lower", type=float, metavar="LIMIT", help="a limit of detection of that likelihood")
    add("--upper", type=float, metavar="LIMIT", help="likewise from above")
    add("--ends", choices=["given", "free"], help="free: learn the ends through the likelihood")
    add(
        "--pooling",
        type=str.capitalize,
        choices=["Population", "Product"],
        help="Product: all the rows are readings of one individual",
    )
    add("--support", choices=["positive", "unit_interval"], help="what no state leaves")
    add("--transform", metavar="SCALE", help="fit on this scale: log, log1p or asinh:COFACTOR")
    add("--diffusion", type=float, metavar="G", help="noise per root time (default: from the data)")
    add("--dynamics", metavar="NAME", help="brownian, linear, neural, or file.py:function")
    add("--growth", metavar="HOW", help="learn, a column of prior rates, or file.py:function")
    add("--growth-penalty", type=float, default=1.0, metavar="P", help="above 1, fewer groups grow")
    add("--memory", type=float, metavar="T", help="the time in which cells forget their place")
    add("--sizes", nargs="+", metavar="TIME=SIZE", help="the population's sizes, or: rows")
    add("--individual", metavar="COLUMN", help="the IDs of tracked individuals, or: none")
    add("--clone", metavar="COLUMN", help="barcodes of clones; for AnnData also a key of obsm")
    add("--covariates", nargs="+", metavar="COLUMN", help="for your own dynamics or likelihood")
    add("--label", metavar="COLUMN", help="cell types or the like, for fates and transitions")
    add("--recipe", choices=["paper"], help="run the published algorithm, from a zero drift")
    add("--iterations", type=int, metavar="N", help="(default: until the score stops improving)")
    add("--max-seconds", type=float, metavar="S", help="return the best fit by then")
    add("--particles", type=int, metavar="N", help="the filter's particles (default: 1000)")
    add("--num-steps", type=int, metavar="N", help="time steps (default: 100 to 400)")
    add("--steps", type=int, metavar="N", help="gradient steps of each half-iteration")
    add("--warm-start-steps", type=int, metavar="N", help="those of a network's warm start")
    add("--dynamics-steps", type=int, metavar="N", help="those of the dynamics (default: 400)")
    add("--quiet", action="store_true", help="show no progress")

    add = parser.add_argument_group("the report").add_argument
    add("--validate", action="store_true", help="also fit without each inner time, and predict it")
    add("--end-time", type=float, metavar="T", help="the time of the fates (default: the last)")
    add("--layer", help="for AnnData: the genes of the drivers, a layer or raw (default: X)")

    reading = parser.add_argument_group("reading")
    add, order = reading.add_argument, reading.add_mutually_exclusive_group().add_argument
    add("--basis", help="for AnnData: a key of obsm, a layer, X or raw (default: X_pca)")
    add("--bins", type=int, metavar="N", help="bin the times to N even ones; 0 never bins")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, '.' or ','")
    add("--encoding", help="the file's encoding, such as cp1251")
    add("--sheet", help="the sheet of a workbook, if several have the time column")
    add("--no-compensation", action="store_true", help="leave out an FCS file's spillover matrix")
    add("--flat", action="store_true", help="take longitude and latitude as plain numbers")
    add("--time-format", metavar="FORMAT", help="the dates' format, such as %%y-%%m-%%d")
    add("--time-values", nargs="+", metavar="LABEL=TIME", help="times of labels; nan drops")
    order("--dayfirst", action="store_const", const=True, help="01/02 is 1 February")
    order("--monthfirst", action="store_const", const=False, dest="dayfirst", help="or January 2")


def _add_sample(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("bridge", type=Path, help="a bridge.safetensors file, or the folder that holds it")
    add("--condition", nargs="+", metavar="LABEL", help="an arm, or a dose (default: every arm)")
    add("--times", nargs="+", metavar="T", help="numbers or ISO dates (default: every grid time)")
    add("--forecast", nargs="*", metavar="T", help="times past the last; or allow them in --times")
    add("--dynamics", metavar="FILE.py:FUNCTION", help="for a forecast, if the fit had your own")
    add("-n", "--num-samples", type=int, default=1000, metavar="N", help="paths (default: 1000)")
    add("--out", type=Path, metavar="FILE", help="the CSV file (default: standard output)")
    add("--seed", type=int, metavar="N", help="fixes the paths")
    add("--overwrite", action="store_true", help="replace FILE")
