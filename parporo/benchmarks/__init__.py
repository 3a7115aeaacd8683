"""The classical benchmarks in closed form, and the shipped examples held against them."""
