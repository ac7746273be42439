"""The paper's convex learning problem, and the corrective steps that shorten its solution."""
