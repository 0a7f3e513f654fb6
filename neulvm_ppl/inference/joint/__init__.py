"""The paper's fit: the joint mode of the parameters and the counts, by Baum-Viterbi."""
