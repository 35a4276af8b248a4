"""The default strategy: `strategy` takes turns between global and `local` steps, on the model of `rivals`."""
