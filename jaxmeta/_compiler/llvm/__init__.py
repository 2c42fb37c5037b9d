"""From a scheduled graph to LLVM's assembly language, and from that to machine code."""
