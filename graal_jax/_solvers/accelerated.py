class Accelerated: pass
