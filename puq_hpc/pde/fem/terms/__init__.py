"""The terms of the weak form beside the diffusion, one in a file; `total.TERMS` lists them."""
