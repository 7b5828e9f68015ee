// Package protocol is what two daemons say to each other on a session's control lane.
//
// The source makes these requests, in this order, and the destination answers each
// before it reads the next:
//
//	hello    what the destination's libvirt can do
//	plan     what will become of each disk; nothing has changed yet, and it may be repeated
//	prepare  the disks are made, and libvirt starts QEMU; then segments flow
//	seeded   answered once tracked disks have been copied from their bases
//	finish   answered once all is verified and durable, and the guest is held
//	holding  whether that is still so, if the answer was long in coming
//	settle   the outcome; it may also be all that a later session says
//
// A session that sends data ahead, and moves no guest, has two others, with segments
// between them:
//
//	stock    what is to be sent ahead, and why
//	stocked  answered once all of it is in the cache, or is a base
//
// A session about a replica has only requests named replica; see replica.go. Any session can have claims and
// resolve, which say which copy of a guest may run; see claims.go.
//
// At any time, locate asks where a guest is, and vouch has the destination sign a TLS handshake for the source.
// After settle, a later session may ask with scripts_of how the destination's event scripts ended.
// After prepare or stock, the source may look blocks up in the destination's dedup sources, on the lane for repairs.
// Without Lookups, the destination's bulk lane opens with the inventory of its cache instead.
//
// The names on the wire never change. A release ignores a field that it does not know, so
// fields can be added. What the peer must understand needs an Extension.
package protocol

import (
	"crypto"

	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/internal/peers"
	"handoff/internal/scriptlog"
	"handoff/internal/tether"
	"handoff/internal/virt/domxml"
	"handoff/internal/virt/resource"
	"handoff/migrate/commit"
	"handoff/migrate/qemu"
	"handoff/migrate/rpc"
	"handoff/reduce"
	"handoff/storage"
)

// A Request has one of its pointers or lists set.
type Request struct {
	Hello       *struct{}       `json:"hello,omitempty"`
	Plan        *PlanRequest    `json:"plan,omitempty"`
	Prepare     *PrepareRequest `json:"prepare,omitempty"`
	BasesCopied *struct{}       `json:"seeded,omitempty"`
	Finish      *FinishRequest  `json:"finish,omitempty"`
	StillHeld   *struct{}       `json:"holding,omitempty"`
	Settle      *SettleRequest  `json:"settle,omitempty"`
	Sign        *SignRequest    `json:"vouch,omitempty"`
	Presend     *PresendRequest `json:"stock,omitempty"`
	PresendDone *PresendDone    `json:"stocked,omitempty"`
	Locate      *LocateRequest  `json:"locate,omitempty"`
	Replica     *ReplicaRequest `json:"replica,omitempty"`
	Claims      []Claim         `json:"claims,omitempty"`
	Resolve     *ResolveRequest `json:"resolve,omitempty"`
	// ScriptsOf is the ID of a handoff. It is only for a destination whose reply to Settle had Scripts.
	ScriptsOf *string `json:"scripts_of,omitempty"`

	// Extensions are the source's, in the first request of a session.
	Extensions Extensions `json:"extensions,omitempty"`
}

// A Reply has the fields that belong to its request. One with Failure or ReturnPath can
// come at any time, and a failure ends the session.
type Reply struct {
	Failure    *rpc.Error `json:"failure,omitempty"`
	ReturnPath []byte     `json:"return_path,omitempty"`

	// Extensions are those that both hosts have, in the first reply of a session.
	Extensions Extensions `json:"extensions,omitempty"`

	LibvirtFeatures []uint32 `json:"features,omitempty"`
	Release         string   `json:"release,omitempty"`

	Chain     [][]byte `json:"chain,omitempty"`
	Signature []byte   `json:"signature,omitempty"`

	// Plans has an entry for each layer of each disk, in order.
	Plans []LayerPlan `json:"fates,omitempty"`
	// Obstacles refuse a plan, with AnyDisk. Without it, a Failure does.
	Obstacles []string `json:"obstacles,omitempty"`
	// Warnings are those of a plan that are not of one layer. With Settle, they say what a failure has left.
	Warnings []string `json:"plan_warnings,omitempty"`
	// HasPartial answers a plan, if a move could go on from what a failed one has delivered.
	HasPartial bool `json:"partial,omitempty"`

	// Libvirt is libvirt's own reply to Prepare or Finish.
	Libvirt       []byte              `json:"libvirt,omitempty"`
	Bases         []storage.ContentID `json:"bases,omitempty"`
	HistoryBlocks int64               `json:"history_blocks,omitempty"`
	// DedupSources is absent if there is nothing to look blocks up in.
	DedupSources *DedupSources `json:"library,omitempty"`
	// Decoders is how many segments the destination unpacks at once, with TPAQ.
	Decoders int `json:"decoders,omitempty"`
	// Lineage changes whenever the guest's cache is lost.
	Lineage string `json:"lineage,omitempty"`
	// Room is what the guest's cache has left, before and after it is warmed. Releases up to 0.2.0 do not say.
	Room *storage.Room `json:"room,omitempty"`

	Damaged map[reduce.Space][]storage.Extent `json:"damaged,omitempty"`

	// Received is how far each part of a base has come. It is absent if the base is there.
	Received []int64 `json:"received,omitempty"`

	Replica ReplicaReply `json:"replica,omitzero"`

	Location Location `json:"location,omitzero"`
	// Claims are those that outrank the request's.
	Claims []Claim `json:"claims,omitempty"`

	Warning string `json:"warning,omitempty"`
	// Scripts answers Settle and ScriptsOf. It is absent if the destination has no event scripts.
	Scripts *scriptlog.Result `json:"scripts,omitempty"`
}

// A PlanRequest begins a handoff.
type PlanRequest struct {
	ID string `json:"id"`
	// Arguments is the payload of libvirt's Prepare.
	Arguments   []byte      `json:"arguments"`
	Tracked     bool        `json:"tracked,omitempty"`
	KeepsMemory bool        `json:"keeps_memory,omitempty"`
	Disks       []DiskOffer `json:"disks"`
	// StoredXML is the definition that Finish is expected to bring. For a guest that is shut off, it is that of its
	// managed save.
	StoredXML string `json:"stored_xml,omitempty"`
	// HasGivenXML means that --xml has changed the paths, networks or devices that the definition in Arguments names.
	HasGivenXML bool `json:"given_xml,omitempty"`
	// Identities say what the guest's host devices and boot files are at the source, by their names.
	Identities map[string]string `json:"identities,omitempty"`
	// IsCheck means that no Prepare will follow.
	IsCheck bool `json:"check,omitempty"`
	Naming
	Autostart bool `json:"autostart,omitempty"`
	// Tether is absent unless the guest is to be tethered.
	Tether *tether.Offer `json:"tether,omitempty"`
	// IsStopped means that the guest is shut off. Its files then come whole, and no memory.
	IsStopped bool           `json:"stopped,omitempty"`
	Records   domxml.Records `json:"records,omitzero"`

	// These need Replicas.

	// KeepsPartial has the destination keep what it has of the disks, if the handoff fails.
	KeepsPartial bool `json:"keeps_partial,omitempty"`
	// Point is the ID of the one that has the disks which are in the replica. A check names none.
	Point string `json:"point,omitempty"`
	// Replica is the source's job that keeps a replica at the destination, which is to turn round.
	Replica *control.JobOrder `json:"replica,omitempty"`
	// Generation is the guest's at the source, if it has one.
	Generation *ownership.Generation `json:"generation,omitempty"`
}

// Naming is what the destination needs to give a guest its own names for paths and networks.
type Naming struct {
	// Map is the source's for the destination.
	Map peers.Map `json:"map,omitzero"`
	// Own are the names in the guest's definitions. Any other is from --xml, and stays as it is.
	Own *resource.Names `json:"own_names,omitempty"`
	// Destination is what the source calls it.
	Destination string `json:"destination,omitempty"`
}

// A DedupOffer is what the source can refer to in place of sending a block.
type DedupOffer struct {
	// Bases are the source's, best first.
	Bases []storage.ContentID `json:"bases"`
	// HistoryBlocks is the most that the source has room for.
	HistoryBlocks int64 `json:"history_blocks"`
	// Group is absent unless the guest is in one.
	Group *GroupOffer `json:"group,omitempty"`
}

// A GroupOffer is a guest's membership.
type GroupOffer struct {
	Name string `json:"name"`
	// Project is the one through which the guest is a member, if any.
	Project string `json:"nova_project,omitempty"`
	// TimeoutMillis is how long the reply to a lookup may wait for blocks that another member is bringing.
	TimeoutMillis int64 `json:"patience_ms"`
}

// DedupSources are what the destination has that the source does not know of.
type DedupSources struct {
	// TakesMinHashes means that it can find similar blocks too, by their min-hashes.
	TakesMinHashes bool `json:"outlines,omitempty"`
}

// A PrepareRequest accepts the plan.
type PrepareRequest struct {
	DedupOffer
	// BaseOf names the base that a file is sent as a difference from, if both hosts have it.
	BaseOf map[reduce.Space]storage.ContentID `json:"seeds,omitempty"`
	// LUKSHeaders has one for each encrypted layer that is to be written.
	LUKSHeaders map[reduce.Space]Packed `json:"luks_headers,omitempty"`
}

// A PresendRequest is for a guest, which has a UUID, or else for a base.
type PresendRequest struct {
	DedupOffer
	Name string `json:"name"`

	UUID string `json:"uuid,omitempty"`
	// Disks has each disk's files, top first.
	Disks [][]PresendFile `json:"disks,omitempty"`
	// Map is the source's for the destination.
	Map peers.Map `json:"map,omitzero"`
	// IsTrial means that the source will look the guest's blocks up, and send none of them.
	IsTrial bool `json:"trial,omitempty"`
	// KeepsToRoom means that the source will send no more than the reply's Room.
	KeepsToRoom bool `json:"keeps_to_room,omitempty"`
	// HasEncryptedDisk keeps the key of the guest's cache off the destination's disk.
	HasEncryptedDisk bool `json:"encrypted,omitempty"`

	Parts []storage.Part `json:"parts,omitempty"`
}

// PresendDone follows all that is sent ahead.
type PresendDone struct {
	// IsPartial means that what has not changed was left out, so the cache must keep it all.
	IsPartial bool `json:"partial,omitempty"`
}

// A FinishRequest has what the destination checks its copy against.
type FinishRequest struct {
	// Arguments is the payload of libvirt's Finish.
	Arguments []byte                 `json:"arguments"`
	Sizes     map[reduce.Space]int64 `json:"sizes,omitempty"`
	Memory    qemu.Checksum          `json:"memory"`
}

// A SettleRequest tells the destination which copy lives.
type SettleRequest struct {
	ID      string         `json:"id"`
	Outcome commit.Outcome `json:"outcome"`
	// StoppedGuest is the UUID of a guest that is shut off, which the source still has whole.
	StoppedGuest string `json:"stopped_guest,omitempty"`
}

// A SignRequest asks for the certificate chain or, with a message, for its signature.
type SignRequest struct {
	Of      CertificateOwner `json:"of,omitempty"`
	Message []byte           `json:"message,omitempty"`
	Hash    crypto.Hash      `json:"hash,omitempty"`
}

// A CertificateOwner is whose certificate is meant.
type CertificateOwner string

// The owners.
const (
	OfLibvirt CertificateOwner = ""
	// OfQEMU needs AllFlags.
	OfQEMU CertificateOwner = "qemu"
)

// MemorySpace is the space of the guest's memory.
const MemorySpace reduce.Space = 0

// LayerSpace returns the space of a layer. They are counted through all disks, in the plan's order.
func LayerSpace(index int) reduce.Space { return reduce.Space(index + 1) }

// The barriers of a handoff, in their order.
const (
	// FilesSent follows the first pass over every file.
	FilesSent reduce.Barrier = iota
	// MirrorsReady follows the first pass of every mirror.
	MirrorsReady
	// AllSent follows everything.
	AllSent
)
