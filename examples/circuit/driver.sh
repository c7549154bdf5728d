#!/bin/sh
# One ngspice run: reads the parameters file $1 and writes the results file $2.
set -e

# The first line gives the number of variables; a line "value name" follows for each.
awk 'NR == 1 { last = $1 + 1; next } NR <= last { print ".param", $2, "=", $1 }' "$1" > values.inc

ngspice --batch --no-spiceinit link.cir > ngspice.log 2>&1 || { cat ngspice.log >&2; exit 1; }

# The power in the 1 kOhm load, in mW, and the drive current, in mA.
awk '$1 == "volts" { printf "%.9g power\n", $3 * $3 }
     $1 == "amps"  { printf "%.9g current\n", 1000 * $3 }' ngspice.log > "$2"
