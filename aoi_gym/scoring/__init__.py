"""How far from optimal a policy is, whatever form it comes in."""
