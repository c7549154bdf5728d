#!/bin/sh
# Problem 18 as an external program: read the parameters file $1, write the results file $2.
exec awk -v results="$2" '
    { value[$2] = $1 }
    END {
        x = value["x"]; xi = value["xi"]; level = value["level"]
        exact = x <= 3 ? (x - 2) ^ 2 : 2 * log(x - 2) + 1
        factor = level == 1 ? 1.5 : level == 2 ? 1.2 + x / 60 : level == 3 ? 1.1 : 1
        printf "%.17g f\n%.17g c\n", exact + factor * xi ^ 3, 0.8 * log(1.5) * (x - 1) - exact > results
    }' "$1"
