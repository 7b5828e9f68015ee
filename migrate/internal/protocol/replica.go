package protocol

import (
	"crypto/sha256"
	"fmt"

	"handoff/internal/ownership"
	"handoff/internal/peers"
	"handoff/internal/retention"
	"handoff/reduce"
	"handoff/storage"
)

// A ReplicaRequest has one of its pointers set. It needs Replicas.
//
// A round is one session. It opens with Begin, and ends with Commit. Between those come segments, in which a disk's
// space is its place in Begin's list, and any number of Sums and Keep.
type ReplicaRequest struct {
	UUID string `json:"uuid,omitempty"`
	// Map is the source's for the peer, and Generation the guest's. Both come with Add and Begin.
	Map        peers.Map             `json:"map,omitzero"`
	Generation *ownership.Generation `json:"generation,omitempty"`

	Add   *ReplicaAdd  `json:"add,omitempty"`
	Stop  *ReplicaStop `json:"stop,omitempty"`
	Begin *RoundBegin  `json:"begin,omitempty"`
	Sums  *SumsQuery   `json:"sums,omitempty"`
	// Keep is answered once all that has been verified is durable, along with these states.
	Keep   *RoundKeep   `json:"keep,omitempty"`
	Commit *RoundCommit `json:"commit,omitempty"`
}

// A ReplicaReply has the fields that belong to its request.
type ReplicaReply struct {
	// Directory and Points answer Add. There are points if the peer has the replica already.
	Directory string `json:"directory,omitempty"`
	Points    int    `json:"points,omitempty"`
	// Point answers Commit, with the ID of the point that the round has made or confirmed.
	Point string `json:"point,omitempty"`
	// States and Files answer Begin. Files are the digests of the newest point's, by their names.
	States []DiskState       `json:"states,omitempty"`
	Files  map[string]string `json:"files,omitempty"`
	Sums   []byte            `json:"sums,omitempty"`
}

// A ReplicaAdd makes a replica, or takes up one whose rounds have stopped.
type ReplicaAdd struct {
	Name         string           `json:"name"`
	Disks        []ReplicaDisk    `json:"disks"`
	Keep         retention.Policy `json:"keep"`
	EverySeconds float64          `json:"every_seconds"`
	// Seeds are paths at the peer, by their disks' targets.
	Seeds map[string]string `json:"seeds,omitempty"`
	// After is the ID of the handoff by which the guest has come from the peer, if the replica is to begin with the
	// disks that it left there.
	After string `json:"after,omitempty"`
}

// A ReplicaStop says that no more rounds will come. It removes nothing.
type ReplicaStop struct {
	// MovedTo is the source's name for the host to which the guest has moved, if it has.
	MovedTo string `json:"moved_to,omitempty"`
}

// A point has the guest's definition as it ran, and its persistent one, under these names.
const (
	DomainXMLFile = "domain.xml"
	StoredXMLFile = "stored.xml"
)

// BitmapPrefix begins the name of each dirty bitmap in which a source records its changes. The one that begins with a
// handoff has that handoff's ID after it.
const BitmapPrefix = "handoff-replica-"

// A ReplicaDisk is a disk as its guest sees it.
type ReplicaDisk struct {
	Target string `json:"target"`
	Size   int64  `json:"size"`
	// DataBytes is about how much of it is not holes.
	DataBytes int64 `json:"data_bytes,omitempty"`
	// IsEncrypted means that its content must not be stored as it is sent.
	IsEncrypted bool `json:"encrypted,omitempty"`
	// Image is absent unless it is a plain raw or qcow2 image. Template is the last of its backing files, if that is
	// one too.
	Image    *storage.Info `json:"image,omitempty"`
	Template *storage.Info `json:"template,omitempty"`
}

// A RoundBegin has the peer open a layer for each disk, or the one that an earlier round has left unfinished.
type RoundBegin struct {
	DedupOffer
	Name  string        `json:"name"`
	Disks []ReplicaDisk `json:"disks"`
	// Options are absent from the rounds of a move, which has turned autostart off.
	Options *GuestOptions `json:"options,omitempty"`
	// IsPartial is for a move of a guest that has no replica. The peer starts a partial one unless it has that, and
	// needs no generation.
	IsPartial bool `json:"partial,omitempty"`
}

// GuestOptions are those that a promotion gives a guest again.
type GuestOptions struct {
	Autostarts bool `json:"autostart,omitempty"`
	Quiesces   bool `json:"quiesce,omitempty"`
}

// A DiskState says where a replica may differ from its disk: in the changes that the source has recorded under
// the name Since, and anywhere from CompareFrom on. The zero state knows nothing.
type DiskState struct {
	Since       string `json:"since,omitempty"`
	CompareFrom int64  `json:"compare_from,omitempty"`
}

// A SumsQuery asks for hashes of a disk. Package sums has the formats.
type SumsQuery struct {
	Disk    reduce.Space `json:"disk"`
	Level   int          `json:"level"`
	Salt    uint64       `json:"salt"`
	Extents []byte       `json:"extents"`
}

// A RoundKeep has a state for each disk.
type RoundKeep struct {
	States []DiskState `json:"states"`
}

// A RoundCommit makes the layers, as they were last kept, a recovery point.
type RoundCommit struct {
	// AgeSeconds is the time since the point's instant, so that the hosts' clocks need not agree.
	AgeSeconds float64     `json:"age_seconds"`
	Files      []PointFile `json:"files"`
	// IsQuiesced means that the guest's file systems were frozen at that instant.
	IsQuiesced bool `json:"quiesced,omitempty"`
}

// A PointFile is a part of a guest beside its disks, such as its definition.
type PointFile struct {
	Name string `json:"name"`
	// Digest is DigestOf its content.
	Digest string `json:"digest"`
	// Content is absent if the newest point has the same.
	Content Packed `json:"content,omitempty"`
}

// DigestOf returns the SHA-256 of a PointFile's content, in hexadecimal.
func DigestOf(content []byte) string { return fmt.Sprintf("%x", sha256.Sum256(content)) }

// MaxPointFile bounds a PointFile's size. It allows for the NVRAM of an Arm guest.
const MaxPointFile = 128 << 20
