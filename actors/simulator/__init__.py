"""The production roles on a simulated clock, network and disk. One seed gives one trace."""
