"""`state|cache FOLDER LIBRARY CHUNKS STALE DEEP` writes one side of a `Stock`."""

import sys
from pathlib import Path

from xorcast_lab.bench.terabytes.stock import Stock

if __name__ == "__main__":
    side, folder, library, *counts = sys.argv[1:]
    stock = Stock(*map(int, counts))
    (stock.write_state if side == "state" else stock.write_cache)(Path(folder), Path(library))
