package protocol

import "slices"

// An Extension is a feature that 0.1.0 lacks. The hosts use one only if both
// have it, so that a fleet can be upgraded one host at a time.
//
// The source lists its extensions in a session's first request, and the destination
// answers with those that it has too. That costs no round trip.
type Extension string

// The extensions.
const (
	// SharingEvidence means that disks are judged by package sharing.
	SharingEvidence Extension = "sharing-evidence"
	// AllFlags means that the destination takes a migration with --tls or --postcopy, and signs
	// handshakes with its QEMU's key.
	AllFlags Extension = "all-flags"
	// AnyDisk means that every layer is offered, that a plan can be repeated, and that its reply lists all obstacles.
	AnyDisk Extension = "any-disk"
	// Lookups means that the source looks blocks up at the destination, which sends no inventory, and that a guest
	// stays in its group when it moves.
	Lookups Extension = "asking"
	// TPAQ means that the destination decodes that codec.
	TPAQ Extension = "tpaq"
	// AnyFile means that the destination takes an image that no QEMU has open in any format, with its parts,
	// and leaves out an optional one that is missing.
	AnyFile Extension = "any-file"
	// ImageHistory means that the destination uses its own copy of a backing file only if that has the same
	// bitmaps and internal snapshots.
	ImageHistory Extension = "image-history"
	// Renaming means that the destination applies the source's map of names.
	Renaming Extension = "renaming"
	// Autostart means that the destination turns that on for a guest that has come to stay, if the plan asks.
	Autostart Extension = "autostart"
	// Tethering means that the destination keeps a guest on its home's networks, if the plan asks.
	Tethering Extension = "tether"
	// WholeGuests means that the destination takes a guest that is shut off, and records of snapshots and checkpoints.
	WholeGuests Extension = "whole-guests"
	// Locating means that the peer says whether it has a guest, and asks the host that the guest has gone on to.
	Locating Extension = "locating"
	// WholeDefinitions means that the destination takes stored disks, looks for all that a definition names, and maps
	// addresses.
	WholeDefinitions Extension = "whole-definitions"
	// Replicas means that the peer keeps them.
	Replicas Extension = "replicas"
	// XXH64 means that the destination reads segments in format 2.
	XXH64 Extension = "xxh64"
)

// Extensions is a set of them. Nil is that of 0.1.0.
type Extensions []Extension

var ownExtensions = Extensions{
	SharingEvidence, AllFlags, AnyDisk, Lookups, TPAQ, Renaming, Autostart, Tethering, WholeGuests, Locating,
	AnyFile, ImageHistory, WholeDefinitions, Replicas, XXH64,
}

// Agree returns those of a peer's extensions that this release has too.
func (e Extensions) Agree() Extensions {
	return slices.DeleteFunc(slices.Clone(ownExtensions), func(own Extension) bool { return !e.Has(own) })
}

// Has reports whether an extension is in the set.
func (e Extensions) Has(extension Extension) bool { return slices.Contains(e, extension) }
