"""Compiled inner loops. They are private: their callers validate all input.

Start with `simd`, whose types let scalar-looking code work on 16 symbols at once, and then `link`.
"""
