"""Lists the benchmarks. `python -m benchmarks.NAME --help` gives the flags of one."""

import ast
from pathlib import Path

from benchmarks import COMMANDS

if __name__ == "__main__":
    print(__doc__)
    for name, module in COMMANDS.items():
        source = Path(__file__).parent.joinpath(*module.split(".")).with_suffix(".py").read_text()
        summary = (ast.get_docstring(ast.parse(source)) or "").splitlines()[0]
        print(f"\n{name} ({module.split('.')[0]})\n    {summary}")
