"""Yu and Gales (2007): the VB, MAP and ML bounds, and the frame-independent model."""
