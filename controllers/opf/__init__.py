"""The optimal power flow (OPF) problem: its objective, its constraints, their prices, and their tightening."""
