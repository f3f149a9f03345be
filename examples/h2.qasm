OPENQASM 3.0;
include "stdgates.inc";
// A mixture of the Hartree-Fock state |1100> and its double excitation |0011>.
input float[64] mixing;
qubit[4] q;
ry(mixing) q[2];
cx q[2], q[3];
cx q[2], q[0];
cx q[3], q[1];
x q[0];
x q[1];
