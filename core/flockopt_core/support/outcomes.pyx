"""What every tick and round returns. The .pxd file lists the outcomes."""
