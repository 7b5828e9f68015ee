#!/bin/bash
# Without KVM, QEMU before 9.0 loses guest writes during a live migration: the
# fast path of its dirty bitmap does not reset the TLB. That path needs a RAM
# size that is a multiple of 256 KiB, so this wrapper adds 8 KiB to each block.
args=() blocks=0
for arg; do
	if [[ $arg =~ ^(.*\"memory-backend-.*\"size\":)([0-9]+)(.*)$ ]]; then
		arg=${BASH_REMATCH[1]}$((BASH_REMATCH[2] + 8192))${BASH_REMATCH[3]}
		blocks=$((blocks + 1))
	fi
	args+=("$arg")
done
for i in "${!args[@]}"; do
	if [[ ${args[i]} == -m && ${args[i + 1]} =~ ^size=([0-9]+)k(.*)$ ]]; then
		args[i + 1]=size=$((BASH_REMATCH[1] + 8 * blocks))k${BASH_REMATCH[2]}
	elif [[ ${args[i]} == -m && ${args[i + 1]} =~ ^[0-9]+$ ]]; then
		args[i + 1]=$((args[i + 1] * 1024 + 8 * blocks))k
	fi
done
exec /usr/bin/qemu-system-x86_64 "${args[@]}"
