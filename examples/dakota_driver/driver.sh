#!/bin/sh
# An analysis driver for Dakota's fork interface: driver.sh PARAMETERS RESULTS
#
# It gives the squared error of a cooling law against readings.dat, and knows nothing of vrpopt.
awk '
    NR == FNR { parameter[$2] = $1; next }
    /^#/ { next }
    {
        model = parameter["ambient"] + (90 - parameter["ambient"]) * exp(-$1 / parameter["tau"])
        error += (model - $2) ^ 2
    }
    END { printf "%.15e squared_error\n", error }
' "$1" readings.dat > "$2"
