// Package e2e tests Handoff as an operator uses it, on the lab's real libvirtd, QEMU
// and FUSE. With HANDOFF_FULL set it runs every case of its matrices, and otherwise
// a representative part.
package e2e
