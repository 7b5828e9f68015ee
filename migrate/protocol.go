package migrate

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"

	"handoff/internal/sharing"
	"handoff/migrate/commit"
	"handoff/migrate/link"
	"handoff/migrate/qemu"
	"handoff/migrate/rpc"
	"handoff/reduce"
	"handoff/storage"
)

// The source makes these requests on the control lane, in this order, and the
// destination answers each before it reads the next:
//
//	hello    what the destination's libvirt can do
//	plan     what will become of each disk; nothing has changed yet
//	prepare  the disks are made, and libvirt starts QEMU; then segments flow
//	seeded   answered once tracked disks have been filled from their bases
//	finish   answered once all is verified and durable, and the guest is held
//	holding  whether that is still so, if the answer was long in coming
//	settle   the outcome; it may also be all that a later session says
//
// A session that moves no guest has two others, with segments between them:
//
//	stock    what is to be sent ahead, and why
//	stocked  answered once all of it is in the cache, or is a base
//
// And vouch, at any time, lends the destination's certificate to the source's TLS front.
//
// After prepare or stock, the destination's bulk lane opens with the inventory of its cache.
//
// A field that a release does not know is ignored, so fields can be added.
type request struct {
	Hello   *struct{}       `json:"hello,omitempty"`
	Plan    *planRequest    `json:"plan,omitempty"`
	Prepare *prepareRequest `json:"prepare,omitempty"`
	Seeded  *struct{}       `json:"seeded,omitempty"`
	Finish  *finishRequest  `json:"finish,omitempty"`
	Holding *struct{}       `json:"holding,omitempty"`
	Settle  *settleRequest  `json:"settle,omitempty"`
	Vouch   *vouchRequest   `json:"vouch,omitempty"`
	Stock   *stockRequest   `json:"stock,omitempty"`
	Stocked *struct{}       `json:"stocked,omitempty"`
}

// A reply has the fields that belong to its request. One with Failure or
// ReturnPath can come at any time, and a failure ends the session.
type reply struct {
	Failure    *rpc.Error `json:"failure,omitempty"`
	ReturnPath []byte     `json:"return_path,omitempty"`

	Features []uint32 `json:"features,omitempty"`
	Release  string   `json:"release,omitempty"`

	Chain     [][]byte `json:"chain,omitempty"`
	Signature []byte   `json:"signature,omitempty"`

	// Fates has an entry for each layer of each disk, in order.
	Fates []layerFate `json:"fates,omitempty"`

	// Libvirt is libvirt's own reply to Prepare or Finish.
	Libvirt       []byte              `json:"libvirt,omitempty"`
	Bases         []storage.ContentID `json:"bases,omitempty"`
	HistoryBlocks int64               `json:"history_blocks,omitempty"`

	Damaged map[reduce.Space][]storage.Extent `json:"damaged,omitempty"`

	// Received is how far each part of a base has come. It is absent if the base is there.
	Received []int64 `json:"received,omitempty"`

	Warning string `json:"warning,omitempty"`
}

type planRequest struct {
	ID string `json:"id"`
	// Arguments is the payload of libvirt's Prepare.
	Arguments   []byte      `json:"arguments"`
	Tracked     bool        `json:"tracked,omitempty"`
	KeepsMemory bool        `json:"keeps_memory,omitempty"`
	Disks       []diskOffer `json:"disks"`
}

// A carriage is how a disk's top layer can travel.
type carriage string

const (
	uncarried carriage = ""
	mirrored  carriage = "mirror"  // QEMU copies what the guest sees
	tracked   carriage = "tracked" // we copy the file
)

type diskOffer struct {
	Target   string   `json:"target"`
	Export   string   `json:"export,omitempty"`
	Writable bool     `json:"writable,omitempty"`
	Carriage carriage `json:"carriage,omitempty"`
	Server   string   `json:"server,omitempty"`
	// Layers is the image and its backing files. A network disk has none.
	Layers []layerOffer `json:"layers,omitempty"`
}

type layerOffer struct {
	storage.Info
	Owner storage.Owner `json:"owner"`
	Proof storage.Proof `json:"proof"`
	// Evidence is nil from a release that gathers none.
	Evidence *sharing.Evidence `json:"evidence,omitempty"`
	// Obstacle says why the file cannot be carried or compared, if it cannot.
	Obstacle string `json:"obstacle,omitempty"`
}

// A way is what happens to one layer.
type way string

const (
	wayShared  way = "shared"  // both hosts see the same storage
	wayPresent way = "present" // the destination has a file, which must have the same content
	wayUnused  way = "unused"  // nothing to do or to check
	wayMirror  way = "mirror"
	wayFile    way = "file" // sent byte for byte
	// wayOccupied refuses a block device with data on it. It is only for a source that has sent
	// evidence, which alone can confirm whose data that is.
	wayOccupied way = "occupied"
)

type layerFate struct {
	Way     way               `json:"way"`
	Path    string            `json:"path,omitempty"`
	Content storage.ContentID `json:"content,omitempty"`
	// Verdict is nil from a release that judges no evidence.
	Verdict *sharing.Verdict `json:"verdict,omitempty"`
	// Host is the destination's own name for itself, with wayOccupied.
	Host string `json:"host,omitempty"`
}

type streamOffer struct {
	// Bases are the source's, best first.
	Bases []storage.ContentID `json:"bases"`
	// HistoryBlocks is the most that the source has room for.
	HistoryBlocks int64 `json:"history_blocks"`
}

type prepareRequest struct {
	streamOffer
	// Seeds names the base that a file is sent as a difference from, if it is common.
	Seeds map[reduce.Space]storage.ContentID `json:"seeds,omitempty"`
}

// A stockRequest is for a guest, which has a UUID, or else for a base.
type stockRequest struct {
	streamOffer
	Name string `json:"name"`

	UUID string `json:"uuid,omitempty"`
	// Disks has each disk's files, top first.
	Disks [][]stockFile `json:"disks,omitempty"`

	Parts []storage.Part `json:"parts,omitempty"`
}

type stockFile struct {
	storage.Layer
	Proof    storage.Proof `json:"proof"`
	Writable bool          `json:"writable,omitempty"`
}

type finishRequest struct {
	Arguments []byte                 `json:"arguments"`
	Sizes     map[reduce.Space]int64 `json:"sizes,omitempty"`
	Memory    qemu.Checksum          `json:"memory"`
}

type settleRequest struct {
	ID      string         `json:"id"`
	Outcome commit.Outcome `json:"outcome"`
}

// Memory is space 0. Each layer of each disk has the next, in the plan's order.
const memorySpace reduce.Space = 0

func layerSpace(index int) reduce.Space { return reduce.Space(index + 1) }

const (
	// filesSent follows the first pass over every file.
	filesSent reduce.Barrier = iota
	// mirrorsReady follows the first pass of every mirror.
	mirrorsReady
	// allSent follows everything.
	allSent
)

const (
	maxMessage = 24 << 20
	maxValues  = 1 << 17
	maxLayers  = 1024
)

// historyWithin gives a history a quarter of the free space.
func historyWithin(free int64) (blocks int64) {
	const least = 1024
	return min(max(free/4/reduce.BlockSize, least), reduce.MaxHistoryBlocks)
}

func wireOf(session *link.Session) reduce.Wire {
	return reduce.Wire{Segments: session.Lane(link.Bulk), Repairs: session.Lane(link.Repairs)}
}

func writeMessage[M request | reply](w io.Writer, m M) error {
	body, err := json.Marshal(m)
	if err != nil {
		return err
	}
	_, err = w.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...))
	return err
}

func readMessage[M request | reply](r io.Reader) (m M, err error) {
	var size uint32
	if err := binary.Read(r, binary.BigEndian, &size); err != nil {
		return m, err
	}
	if size > maxMessage {
		return m, fmt.Errorf("a message of %d bytes is over the limit of %d", size, maxMessage)
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(r, body); err != nil {
		return m, err
	}
	// Each "{}" of a list would otherwise grow into a struct a hundred times its size.
	if bytes.Count(body, []byte{','}) > maxValues {
		return m, fmt.Errorf("a message has more than %d values", maxValues)
	}
	return m, json.Unmarshal(body, &m)
}
