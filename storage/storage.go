// Package storage is all that Handoff keeps on disks: images, bases and their indexes, caches, tracked
// disks, and the files that an incoming guest replaces.
//
// The code for replacing files is here. The rest is in storage/internal, where the methods of the types below are
// documented. Each of those packages imports only ones that come after it in this list:
//
//	cache       what this host has of guests that run elsewhere, and the lookups in it
//	track       FUSE servers and dirty maps
//	catalog     bases, and the images that serve as bases
//	write       the writers of an incoming guest's disks
//	blockstore  the encrypted files of a cache's blocks
//	index       the index of a disk
//	image       raw and qcow2 images, and qemu-img
//	stamp       whether a file has changed
//	hostfile    opening and examining files and devices
//	extent      ranges of bytes, and sets of blocks
//	keylock     a lock for each guest or image
package storage
