"""Networks that move over time, as the state of a state-space model (Liu, Caporin and Paterlini, 2022)."""
