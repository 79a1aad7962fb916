# designer.o is for $target.
# On another machine, name a compiler for that one: make CC=aarch64-linux-gnu-gcc
CFLAGS ?= -std=c99 -O2 -Wall

example: example.c designer.h designer.o
	$(CC) $(CFLAGS) example.c designer.o $(LDFLAGS) -lm -o $@

libdesigner.so: designer.o
	$(CC) -shared designer.o $(LDFLAGS) -lm -o $@

.PHONY: clean
clean:
	rm -f example libdesigner.so
