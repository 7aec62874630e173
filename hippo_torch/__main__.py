"""`python -m hippo_torch` is the command `hippo-torch`."""

from hippo_torch._cli import main

if __name__ == "__main__":
    main()
