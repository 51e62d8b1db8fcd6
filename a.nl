g3 1 1 0	# problem unknown
 5 5 0 0 3 	# vars, constraints, objectives, ranges, eqns
 2 0 2 0 0 0	# nonlinear constrs, objs; ccons: lin, nonlin, nd, nzlb
 0 0	# network constraints: nonlinear, linear
 1 0 0 	# nonlinear vars in constraints, objectives, both
 0 0 0 1	# linear network variables; functions; arith, flags
 0 0 0 0 0 	# discrete variables: binary, integer, nonlinear (b,c,o)
 9 0 	# nonzeros in Jacobian, obj. gradient
 5 5	# max name lengths: constraints, variables
 0 0 0 0 0	# common exprs: b,c,o,c1,o1
C0	#c2
o5	#^
v0	#x[2]
n3
C1	#c1.bc
o16	#-
o5	#^
v0	#x[2]
n2
C2	#c0.c
n0
C3	#c0.bc
n0
C4	#c1.c
n0
x3	# initial guess
0 1	#x[2]
1 1	#x[0]
2 1	#x[1]
r	#5 ranges (rhs's)
4 0	#c2
4 -2	#c1.bc
5 1 2	#c0.c
4 -2	#c0.bc
5 1 3	#c1.c
b	#5 bounds (on variables)
3	#x[2]
2 0	#x[0]
2 1	#x[1]
3	#c0.bv
3	#c1.bv
k4	#intermediate Jacobian column lengths
2
3
5
7
J0 2	#c2
0 0
2 -1
J1 3	#c1.bc
0 0
1 -1
4 1
J2 1	#c0.c
3 1
J3 2	#c0.bc
2 -1
3 1
J4 1	#c1.c
4 1
