#!/bin/sh
# Block as much as possible above 30 kHz, and lose at most 1 dB below 10 kHz. It needs ngspice.
set -e
here=$(dirname "$0")
fbmco init filter.db --space "$here/space.toml" --goal "stopband:minimize" --goal "passband:>=-1"
fbmco run filter.db --budget 40 --workers 2 --template "$here/filter.cir" \
    --read "stopband=filter.out:stopband" --read "passband=filter.out:passband" \
    -- ngspice -b -o filter.out filter.cir
