"""The same as the installed command `hippo-torch reconstruct`, which docs/recordings.md describes.

python examples/reconstruct.py weather.csv --time date --columns temperature pressure --orders 16 64
"""

import sys

from hippo_torch._cli import main

if __name__ == "__main__":
    main(["reconstruct", *sys.argv[1:]])
