"""Choose a scale-transfer method, by the decision trees of Bierkens, Finke and de Willigen."""

from scalefuse.advisor.chain import ResearchChain, Transfer
from scalefuse.advisor.methods import Method
from scalefuse.advisor.tree import Advice, Question, advise

__all__ = ["Advice", "Method", "Question", "ResearchChain", "Transfer", "advise"]
