function mpc = village
% An invented 11 kV feeder with six buses, in MATPOWER's format: MW, Mvar and p.u. on 10 MVA.
mpc.version = '2';
mpc.baseMVA = 10;
%  bus type  Pd    Qd   Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
    1  3    0     0     0  0  1    1  0  11     1    1.1  0.9;
    2  1    0.30  0.10  0  0  1    1  0  11     1    1.1  0.9;
    3  1    0.25  0.08  0  0  1    1  0  11     1    1.1  0.9;
    4  1    0.20  0.06  0  0  1    1  0  11     1    1.1  0.9;
    5  1    0.15  0.05  0  0  1    1  0  11     1    1.1  0.9;
    6  1    0.10  0.03  0  0  1    1  0  11     1    1.1  0.9;
];
%  bus Pg Qg Qmax Qmin Vg   mBase status Pmax Pmin
mpc.gen = [
    1  0  0  10   -10  1.02 10    1      10   0;
];
%  from to r     x     b rateA rateB rateC ratio angle status
mpc.branch = [
    1   2  0.10  0.08  0 0     0     0     0     0     1;
    2   3  0.15  0.10  0 0     0     0     0     0     1;
    3   4  0.20  0.12  0 0     0     0     0     0     1;
    2   5  0.18  0.10  0 0     0     0     0     0     1;
    5   6  0.22  0.12  0 0     0     0     0     0     1;
    4   6  0.25  0.15  0 0     0     0     0     0     0;
];
