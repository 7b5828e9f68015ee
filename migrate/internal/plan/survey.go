// Package plan decides what becomes of each file of a guest's disks. It changes nothing. It
// serves a handoff, `handoff check`, `handoff warm` and `handoff estimate` alike, in three steps:
//
//  1. survey.go   the source describes each layer
//  2. decide.go   the destination chooses an action for it, or refuses
//  3. check.go    the source checks that the action loses nothing
//
// Package negotiate takes a whole guest through them. The destination also gives the guest its own names
// (naming.go), and looks for the other things that its definition names (needs.go).
package plan

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"handoff/internal/luks"
	"handoff/internal/qcow2"
	"handoff/internal/sharing"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

const encrypted = "it is encrypted"

// A Survey describes disks at the source. Until it is closed, it keeps a proof for each file, by which the
// destination can recognise shared storage.
type Survey struct {
	Tracker *storage.Tracker
	History sharing.Separations

	withdrawals []func()
}

// Close withdraws the proofs. It can be repeated.
func (s *Survey) Close() {
	for _, withdraw := range s.withdrawals {
		withdraw()
	}
	s.withdrawals = nil
}

// Describe returns the offer of a disk that can be copied by the given method. Its chain is the
// one in the domain's XML, since that is the one that QEMU has open.
func (s *Survey) Describe(
	ctx context.Context, disk domxml.Disk, method protocol.CopyMethod,
) (protocol.DiskOffer, error) {
	offer := protocol.DiskOffer{
		Target: disk.Target, Export: "drive-" + disk.Alias, Writable: !disk.ReadOnly, Method: method,
	}
	if !disk.Address.IsLocal() {
		offer.Server = disk.Address
	}
	chain := disk.Chain()
	for depth, image := range chain {
		if depth == 0 && method != protocol.Mirrored {
			image.Slice = nil // All of the file is copied, or shared.
		}
		layer, err := s.describeLayer(ctx, image, chain[depth+1:], depth == 0 && method == protocol.Mirrored)
		if errors.Is(err, fs.ErrNotExist) && depth == 0 && isGone(image.Path) {
			return describeMissing(offer, disk)
		}
		if err == nil && layer.Path != "" && (depth > 0 || disk.ReadOnly) {
			layer.History, layer.HasBitmaps, err = metadataOf(s.Tracker, layer.Layer)
		}
		if err != nil {
			return offer, fmt.Errorf("disk %s: %w", disk.Target, err)
		}
		offer.Layers = append(offer.Layers, layer)
	}
	return offer, nil
}

// describeLayer gathers more evidence if isThorough, for a layer that may be copied into a block device.
func (s *Survey) describeLayer(
	ctx context.Context, image domxml.Source, below []domxml.Source, isThorough bool,
) (protocol.LayerOffer, error) {
	if image.Path == "" {
		layer := protocol.LayerOffer{Address: image.Address, Unsupported: "it is neither a file nor a block device"}
		layer.Format = storage.Format(image.Format)
		layer.Evidence = &sharing.Evidence{Identity: identityOf(image.Address)}
		layer.Evidence.SeparateFrom = s.History.SeparateFrom(layer.Evidence.Identity)
		return layer, nil
	}
	layer := inspectLayer(image, below)
	if err := s.addEvidence(ctx, &layer, isThorough); err != nil {
		return layer, err
	}
	if path := dataFileOf(s.Tracker, layer.Layer); path != "" && isThorough {
		layer.DataFile = &protocol.LayerOffer{}
		layer.DataFile.Path = path
		return layer, s.addEvidence(ctx, layer.DataFile, isThorough)
	}
	return layer, nil
}

// identityOf names the host too, where an address means something else on another.
func identityOf(address domxml.Address) sharing.Identity {
	if !address.IsLocal() {
		return sharing.Identity{Attachment: string(address)}
	}
	host, _ := os.Hostname() // Without it, no two hosts' disks are ever told apart.
	return sharing.Identity{Attachment: string(address) + " on " + host}
}

// inspectLayer says why, if the guest sees something in a file other than we would read there.
func inspectLayer(image domxml.Source, below []domxml.Source) protocol.LayerOffer {
	file := storage.Layer{Path: image.Path, Format: storage.Format(image.Format)}
	info, err := storage.Inspect(file)
	info.Layer = file
	layer := protocol.LayerOffer{Info: info}
	var inXML *storage.Layer
	if len(below) > 0 {
		inXML = &storage.Layer{Path: below[0].Path, Format: storage.Format(below[0].Format)}
	}
	switch {
	case err != nil && !errors.Is(err, storage.ErrEncrypted):
		layer.Unsupported = err.Error()
	case !isSameBacking(info.Backing, inXML):
		layer.Unsupported = "its header names another backing file than the domain's XML"
	case image.Slice != nil && *image.Slice != domxml.Slice{Size: info.FileSize}:
		layer.Unsupported = "it is only a slice of its file or device"
	case image.Encrypted || err != nil:
		layer.Unsupported = encrypted
	default:
		layer.Backing = inXML // A header may leave the format out.
	}
	return layer
}

func (s *Survey) addEvidence(ctx context.Context, layer *protocol.LayerOffer, isThorough bool) error {
	proof, withdraw, err := s.Tracker.OfferProof(layer.Path)
	if err != nil {
		return err
	}
	s.withdrawals = append(s.withdrawals, withdraw)
	layer.Proof = proof
	if layer.Unsupported == encrypted {
		layer.LUKS = digestOfLUKS(s.Tracker, layer.Layer)
	}
	disk, err := s.Tracker.OpenBeneath(layer.Path, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer disk.Close()
	layer.Evidence, err = sharing.Gather(ctx, disk, isThorough)
	if err != nil {
		return err
	}
	layer.Evidence.SeparateFrom = s.History.SeparateFrom(layer.Evidence.Identity)
	layer.Owner, err = storage.OwnerOf(layer.Path)
	if err != nil {
		return err
	}
	layer.Directories, err = storage.DirectoriesAbove(layer.Path)
	return err
}

// ReadLUKSHeader is for a layer that the destination makes as the source's is.
func ReadLUKSHeader(tracker *storage.Tracker, layer storage.Layer) ([]byte, error) {
	file, err := tracker.OpenBeneath(layer.Path, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return luks.ReadHeader(file, layer.Format == storage.QCOW2)
}

// digestOfLUKS returns "" for an image without such a header.
func digestOfLUKS(tracker *storage.Tracker, layer storage.Layer) string {
	header, err := ReadLUKSHeader(tracker, layer)
	if err != nil {
		return ""
	}
	return fmt.Sprintf("%x", sha256.Sum256(header))
}

// dataFileOf returns the external data file that an image's header names, or "".
func dataFileOf(tracker *storage.Tracker, layer storage.Layer) string {
	if layer.Format != storage.QCOW2 {
		return ""
	}
	file, err := tracker.OpenBeneath(layer.Path, os.O_RDONLY)
	if err != nil {
		return ""
	}
	defer file.Close()
	name := qcow2.Peek(file).DataFile
	if name == "" || filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(filepath.Dir(layer.Path), name)
}
