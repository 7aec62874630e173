"""One sequence whose consecutive *pieces* lie on the ranks of a process group.

Each rank finds the carry with which its piece starts, and then runs that piece as any other call. The carry takes
four exchanges, each of which needs the one before, and none of which grows with the length:

1. the flags and times at both ends of each piece (`boundaries.continued`);
2. the convolution's last inputs (`boundaries.recent_before`);
3. each head's sum of durations, and then
4. what each piece does to the coefficients (`summary.started`).
"""
