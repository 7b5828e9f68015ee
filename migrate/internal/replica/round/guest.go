// Package round brings a guest's replica to a new recovery point, from the host that has the guest.
//
// A round is one or more passes over the disks. A pass takes what has changed since the pass before, and then compares
// any part of which nothing is known. It reads in captures of a few seconds each, into a spool, and sends that with
// the capture closed. So nothing at this host waits for the link. A pass that one capture covers is a point.
//
//	order.go    adding and removing a replica
//	job.go      a round as a try of a job
//	trim.go     the trim before the first copy
//	round.go    the passes
//	read.go     from a capture to the spool
//	send.go     from the spool to the peer, less what that has
//	running.go  captures of a guest that runs, as libvirt's backups
//	scratch.go  what those need for an encrypted disk
//	stopped.go  captures of a guest that is shut off
//	move.go     the rounds of a move, whose last reads beneath.go's captures
package round

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"slices"
	"strings"
	"time"

	"handoff/internal/tether"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/sums"
	"handoff/storage"
)

// A guest is the source of a replica.
type guest interface {
	// beginPass starts a record of the disks' changes, and returns its name. It also says which of the disks still
	// have the records that their states name.
	beginPass(ctx context.Context, states []protocol.DiskState) (record string, hasRecord []bool, err error)
	// capture calls use with the disks as they are at one instant. It fails unless they still have their records.
	capture(ctx context.Context, order captureOrder, use func(*capture) error) error
}

type captureOrder struct {
	// record is that of the present pass.
	record string
	states []protocol.DiskState
	// quiesces asks for the guest's file systems to be frozen at the instant.
	quiesces bool
}

// A capture is a guest at one instant.
type capture struct {
	instant time.Time
	disks   []diskView
	// files are by their names in a point. They are nil if they have changed as the capture was taken.
	files map[string][]byte
	// isLasting means that all captures with this record are the same.
	isLasting bool
	// isQuiesced means that the file systems were frozen. If that was asked for in vain, freezeErr says why.
	isQuiesced bool
	freezeErr  error
	// mustEnd reports whether keeping the capture any longer could harm the guest.
	mustEnd func() bool
}

type diskView interface {
	sums.Disk
	// changes yields, in order, at least all that was written between the start of a state's record and the instant.
	changes(within storage.Extent) iter.Seq2[storage.Extent, error]
}

var errChanged = errors.New("the guest has been started or stopped, or its disks have changed, during the round")

// A description is a guest, as a round finds it.
type description struct {
	definition *domxml.Definition
	isStopped  bool
	// disks are those that are replicated, and offers are in the same order.
	disks  []domxml.Disk
	offers []protocol.ReplicaDisk
	// leftOut says of each other disk that was not excluded why that is.
	leftOut []string
	// isOfMove means that the round is a step of the move that holds the guest's lock.
	isOfMove   bool
	autostarts bool
	// tethers is "" unless the guest's files are to be read.
	tethers tether.Store
}

// checkIdle fails while a move has the guest, unless the round is that move's own.
func (d *description) checkIdle(host *local.Host) error {
	if d.isOfMove {
		return nil
	}
	return host.CheckIdle(d.definition.UUID)
}

func describe(conn *virt.Conn, domain *virt.Domain, state virt.State, excluded []string) (*description, error) {
	definition, err := definitionOf(conn, domain)
	if err != nil {
		return nil, err
	}
	d := &description{definition: definition, isStopped: state == virt.Off}
	if d.autostarts, err = domain.Autostarts(); err != nil {
		return nil, err
	}
	for _, disk := range definition.Disks {
		switch {
		case slices.Contains(excluded, disk.Target):
		case disk.ReadOnly:
			d.leftOut = append(d.leftOut, fmt.Sprintf("disk %s is read-only, and is left out", disk.Target))
		case disk.Shareable:
			return nil, cannotReplicate(disk, "other guests may write to it unseen")
		default:
			offer, err := offerOf(domain, disk)
			if err != nil {
				return nil, err
			}
			d.disks = append(d.disks, disk)
			d.offers = append(d.offers, offer)
		}
	}
	if len(d.disks) == 0 {
		return nil, errors.New("it has no disk to replicate")
	}
	return d, nil
}

func definitionOf(conn *virt.Conn, domain *virt.Domain) (*domxml.Definition, error) {
	definition, err := domain.Definition()
	if err != nil {
		return nil, err
	}
	return definition, conn.Locate(definition)
}

func cannotReplicate(disk domxml.Disk, reason string) error {
	return fmt.Errorf("disk %s cannot be replicated: %s; add the replica with --exclude %[1]s", disk.Target, reason)
}

func offerOf(domain *virt.Domain, disk domxml.Disk) (offer protocol.ReplicaDisk, err error) {
	size, err := domain.Capacity(disk.Target)
	if err != nil {
		return offer, fmt.Errorf("disk %s: %w", disk.Target, err)
	}
	offer = protocol.ReplicaDisk{Target: disk.Target, Size: protocol.WholeSectors(size), IsEncrypted: disk.IsEncrypted()}
	for _, source := range disk.Chain() {
		if source.Path == "" || source.Encrypted && source.Format != string(storage.QCOW2) {
			// Nothing says how much a network disk holds, and the holes of a raw LUKS image read as noise.
			offer.DataBytes += offer.Size
		} else {
			offer.DataBytes += storage.DataIn(source.Path)
		}
	}
	offer.DataBytes = min(offer.DataBytes, offer.Size)
	if offer.IsEncrypted {
		return offer, nil
	}
	offer.Image = inspect(disk.Source)
	if len(disk.Backing) > 0 {
		offer.Template = inspect(disk.Backing[len(disk.Backing)-1])
	} else if offer.Image != nil && offer.Image.Backing != nil && !disk.ChainEnds {
		// The XML of a guest that is shut off may leave its backing files out.
		if chain, err := storage.InspectChain(offer.Image.Layer); err == nil {
			offer.Template = &chain[len(chain)-1]
		}
	}
	return offer, nil
}

// inspect returns nil for what is not a plain raw or qcow2 image.
func inspect(source domxml.Source) *storage.Info {
	info, err := storage.Inspect(storage.Layer{Path: source.Path, Format: storage.Format(source.Format)})
	if err != nil || source.Slice != nil {
		return nil
	}
	return &info
}

// checkSame fails unless a guest still has the same disks, and no others, from the same images.
func (d *description) checkSame(conn *virt.Conn, domain *virt.Domain) error {
	now, err := definitionOf(conn, domain)
	if err != nil {
		return err
	}
	isSame := func(a, b domxml.Disk) bool {
		return a.Target == b.Target && a.Alias == b.Alias && a.Path == b.Path && a.Format == b.Format &&
			fmt.Sprint(a.Address) == fmt.Sprint(b.Address) && a.IsEncrypted() == b.IsEncrypted()
	}
	if !slices.EqualFunc(d.definition.Disks, now.Disks, isSame) {
		return errChanged
	}
	return nil
}

// readFiles returns what a point has beside the disks. It leaves out memory: a point is what a cut of power leaves.
func (d *description) readFiles(domain *virt.Domain) (map[string][]byte, error) {
	current, err := domain.MigratableXML()
	if err != nil {
		return nil, err
	}
	// A tether's bridges are on this host alone.
	if current, err = d.tethers.Unplug(d.definition.UUID, current); err != nil {
		return nil, err
	}
	files := map[string][]byte{protocol.DomainXMLFile: []byte(current)}
	stored, err := domain.MigratableStoredXML()
	if err != nil {
		return nil, err
	}
	if stored != "" && !d.isStopped {
		files[protocol.StoredXMLFile] = []byte(stored)
	}
	stateFiles, err := d.definition.StateFiles()
	for _, file := range stateFiles {
		if file.Target == domxml.ManagedSave || strings.HasPrefix(file.Target, "memory/") || file.Path == "" {
			continue
		}
		if files[file.Target], err = readStateFile(file.Path); err != nil {
			return nil, err
		}
	}
	return files, err
}

func readStateFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, protocol.MaxPointFile+1))
	if len(content) > protocol.MaxPointFile {
		return nil, fmt.Errorf("%s is too large for a replica", path)
	}
	return content, err
}
