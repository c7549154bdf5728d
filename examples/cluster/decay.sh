#!/bin/sh
# Integrates y' = -rate y from y(0) = 1 to t = 1 by Euler's method, as a stand-in for a solver.
# Usage: decay.sh PARAMETERS RESULTS
sleep 0.05
awk '
    { given[$2] = $1 }
    END { printf "%.17g decayed\n", (1 - given["rate"] / given["steps"]) ^ given["steps"] }
' "$1" > "$2"
