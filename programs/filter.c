/*
 * Copies the lines of range 1 that hold a word into range 2, as `grep -F` would.
 * param1 is the word: up to 8 bytes, the first of them lowest. param2 is the length of the text.
 * Returns how many bytes it wrote, and stops at a line that does not fit.
 *
 * To rebuild filter.o: clang -target bpfel -O2 -c filter.c
 */
#include "nvreach.h"

u64 entry(const struct range *range, u64 count, u64 word, u64 length)
{
	if (count < 2 || length > range[1].length || !word)
		return 0;

	const u8 *text = range[1].start;
	u8 *out = range[2].start;
	u64 room = range[2].length, written = 0;

	/* The last bytes read, newest on top, are compared with the word moved up to the top. */
	u64 mask = ~0ULL;
	for (; !(word >> 56); word <<= 8)
		mask <<= 8;

	u64 line = 0, recent = 0, found = 0;
	for (u64 at = 0; at < length; at++) {
		recent = recent >> 8 | (u64)text[at] << 56;
		if ((recent & mask) == word)
			found = 1;
		if (text[at] != '\n' && at + 1 < length)
			continue;
		if (found) {
			if (at + 1 - line > room - written)
				break;
			while (line <= at)
				out[written++] = text[line++];
		}
		line = at + 1;
		found = 0;
	}
	return written;
}
