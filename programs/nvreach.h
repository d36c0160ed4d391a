/* The calling convention of programs for an nvreach compute namespace. */
#ifndef NVREACH_H
#define NVREACH_H

typedef unsigned char u8;
typedef unsigned long long u64;

struct range {
	u8 *start;
	u64 length;
};

/*
 * The one global function, which comes first in the file. range[0] is the command's data, and
 * range[1] to range[count] are the memory ranges. The result is the command's dwords 0 and 1.
 */
u64 entry(const struct range *range, u64 count, u64 param1, u64 param2);

#endif
