#!/bin/sh
# Runs one simulation. $1 is the parameters file, with a line "value name" per variable.
# $2 is the results file to write, with a line "value name" per response.
set -e

# 1. Write the simulator's input: replace each {name} in the template by its value.
#    This starts faster than the equivalent, which also computes fields such as {2*mass}:
#        mlouu fill "$1" input.template input.txt
awk 'NR == FNR { value[$2] = $1; next }
     { for (name in value) gsub("[{]" name "[}]", value[name]); print }' \
    "$1" input.template > input.txt

# 2. Run the simulator. Put yours here.
awk -f simulator.awk input.txt > output.txt

# 3. Pick the responses out of its output, in the order of the deck's descriptors.
awk '/^peak force/  { print $4, "force" }
     /^peak travel/ { print $4, "travel" }' output.txt > "$2"
