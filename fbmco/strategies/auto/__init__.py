"""The default `strategy`: global and `local` steps take `turns`, on two `models`, in one of many `descents`."""
