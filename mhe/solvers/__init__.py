"""The window as a general nonlinear programme, and its solution by Ipopt."""
