// Package plan decides what becomes of each file of a guest's disks. It changes nothing. It
// serves a handoff, `handoff warm` and `handoff estimate` alike, in three steps:
//
//  1. survey.go   the source describes each layer
//  2. decide.go   the destination chooses an action for it, or refuses
//  3. check.go    the source checks that the action loses nothing
package plan

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"handoff/internal/sharing"
	"handoff/internal/virt"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// A Survey describes disks at the source. It holds out a proof for each file, by which the
// destination can recognise shared storage, until it is closed.
type Survey struct {
	Tracker *storage.Tracker

	withdrawals []func()
}

// Close withdraws the proofs. It can be repeated.
func (s *Survey) Close() {
	for _, withdraw := range s.withdrawals {
		withdraw()
	}
	s.withdrawals = nil
}

// Describe returns the offer of a disk that can be copied by the given method.
func (s *Survey) Describe(ctx context.Context, disk virt.Disk, method protocol.CopyMethod) (protocol.DiskOffer, error) {
	offer := protocol.DiskOffer{Target: disk.Target, Export: "drive-" + disk.Alias, Writable: !disk.ReadOnly, Method: method, Server: disk.Server}
	if disk.Path == "" && method == protocol.Mirrored {
		return offer, fmt.Errorf("disk %s is a network disk, which Handoff does not copy; leave it out with --migrate-disks", disk.Target)
	}
	if disk.Path == "" {
		return offer, nil
	}
	offer.Layers = inspectLayers(disk, method)
	for depth := range offer.Layers {
		layer := &offer.Layers[depth]
		err := s.addEvidence(ctx, layer, depth == 0 && method == protocol.Mirrored)
		if errors.Is(err, fs.ErrNotExist) && disk.ReadOnly && depth == 0 {
			err = fmt.Errorf("%s has been deleted, but is still attached; eject it with `virsh change-media DOMAIN %s --eject --live`", layer.Path, disk.Target)
		}
		if err != nil {
			return offer, fmt.Errorf("disk %s: %w", disk.Target, err)
		}
	}
	return offer, nil
}

// inspectLayers offers a disk that we cannot read by its top layer alone. That will do if it is shared.
func inspectLayers(disk virt.Disk, method protocol.CopyMethod) (layers []protocol.LayerOffer) {
	top := storage.Layer{Path: disk.Path, Format: storage.Format(disk.Format)}
	chain, err := storage.InspectChain(top)
	if err == nil {
		err = checkSupported(disk, method, chain)
	}
	if err != nil {
		return []protocol.LayerOffer{{Info: storage.Info{Layer: top}, Unsupported: err.Error()}}
	}
	for _, info := range chain {
		layers = append(layers, protocol.LayerOffer{Info: info})
	}
	return layers
}

// checkSupported fails for a disk whose guest sees something other than the images' headers say.
func checkSupported(disk virt.Disk, method protocol.CopyMethod, chain []storage.Info) error {
	chainsAgree := slices.EqualFunc(chain[1:], disk.Backing, func(inHeader storage.Info, inXML virt.Source) bool {
		return storage.SameFile(inHeader.Path, inXML.Path) && string(inHeader.Format) == inXML.Format
	})
	switch {
	case !chainsAgree:
		return errors.New("the backing chain in the domain's XML is not the one in the images' headers; they must be made to agree while the guest is shut off")
	case disk.Encrypted && method != protocol.NotCopied:
		return errors.New("it is encrypted, so it can only be shared")
	case disk.Slice != nil && method == protocol.Mirrored && *disk.Slice != virt.Slice{Size: chain[0].FileSize}:
		return errors.New("it is only a slice of its file or device, so it can only be shared")
	}
	return nil
}

// addEvidence is thorough for a layer that may be copied into a block device.
func (s *Survey) addEvidence(ctx context.Context, layer *protocol.LayerOffer, thorough bool) error {
	proof, withdraw, err := s.Tracker.OfferProof(layer.Path)
	if err != nil {
		return err
	}
	s.withdrawals = append(s.withdrawals, withdraw)
	layer.Proof = proof
	disk, err := s.Tracker.OpenBeneath(layer.Path, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer disk.Close()
	layer.Evidence, err = sharing.Gather(ctx, disk, thorough)
	if err != nil {
		return err
	}
	layer.Owner, err = storage.OwnerOf(layer.Path)
	return err
}
