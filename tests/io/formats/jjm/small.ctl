# data file
small.dat
# model name
small
# stocks
1
Mackerel
# stock, kind and number of the source of each fleet's selectivity
1 1 1 1
1 1 2 1
1 2 1 1
# regimes
1
# curve
2
# ageing error
0
# peel
0
# recruitment map
1
# steepness
0.8
0.2
-6
# sigma R
0.6
0.3
-4
# phase of R0
3
# number of curve years
16
# curve years
2003 2004 2005 2006 2007 2008 2009 2010 2011 2012 2013 2014 2015 2016 2017 2018
# growth map
1
# Linf
50
0.1
-4
# k
0.3
0.1
-4
# Lo
16
0.1
-4
# sdage
0.12
0.1
-4
# mortality map
1
# M
0.3
0.1
-4
# changes in M by age, and their phase
0
-5
# steps of M: phase, number
-4
0
# q
0.8 0.002
0.5 5
3 3
# power of q
1 1
0.3 0.3
-1 -1
# steps of q: phase, number
-1 4
0 1
# years of the steps of q
2013
# sigma of the steps of q
0.2
# q ages
2 2
6 6
# growth-curve weights
0
# projection years
5
# Trawl
1 4 2 1 1 1
# its change years
2011
# their sigma
0.5
# its starting values
0.2 0.6 1 1 1 1
# Seine
1 4 3 1 2 0
0.5 1 1 1 1 1
# Survey
1 3 3 0.8 1 0
0.5 1 1 1 1 1
# CPUE, which shares the selectivity of Trawl
1 3 -5 1 1 0
1 1 1 1 1 1
# population weights
0.041 0.153 0.308 0.473 0.629 0.763
# maturity
0 0.4 0.9 1 1 1
# check number
123456789
