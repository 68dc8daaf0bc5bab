"""The batched kernel: one interior-point method run on several programs at once, in SIMD lanes."""
