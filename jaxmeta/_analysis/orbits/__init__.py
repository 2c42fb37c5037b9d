"""What do the densities do over time?"""
