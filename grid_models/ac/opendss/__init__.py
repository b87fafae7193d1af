"""This package is the plant for unbalanced feeders: the OpenDSS engine, and a fast solver that it audits.

Start with `network`, which implements `PlantNetwork`. The other modules come in this order:

    Running a script     dry_run, engine, script_qsts, base_case
    Reading the circuit  snapshot, consumers, nodes, branches, conversion, checks, adoption
    Power flow           plant, compiled_circuit
    Load shapes          load_shapes, shape_checks, injections
    Taps and capacitors  controls, relays, reg_control, cap_control, sensing, control_queue
    QSTS comparison      qsts_check, qsts_reference, uncontrolled_run, qsts_causes

A `Feeder` has one bus for each phase voltage, so these words have fixed meanings here:

    site      an OpenDSS bus, with all its phases
    node      one conductor's connection point at a site, such as 632.1; the number 0 is earth
    bus       one voltage at a site: to earth, to a neutral, or between two phases
    leg       the part of a load or generator that lies between two nodes
    consumer  a load, or with negative power a generator, PV system or battery
    series    a quasi-static time series (QSTS), in the engine's yearly, daily or duty mode
"""
