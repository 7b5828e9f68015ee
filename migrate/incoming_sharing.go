package migrate

import (
	"errors"
	"os"

	"handoff/internal/sharing"
	"handoff/storage"
)

const (
	mayBeLiveDisk = "may be the very disk that the guest is using, so Handoff will not write to it. " +
		"If both hosts see this storage, add its directory to shared_directories in handoff.toml at the destination. " +
		"If they do not, give the disk a new, empty place with --xml"
	notAsDeclared = "is not the guest's disk, though shared_directories at the destination says so. " +
		"Check that the same storage is mounted or attached on both hosts"
)

// relate judges whether a path here is the source's storage, and reports whether an
// operator has declared it so.
func (h *Host) relate(offer layerOffer, path string) (verdict sharing.Verdict, declared bool, err error) {
	if h.Tracker.Proves(offer.Proof, path) {
		return sharing.Verdict{Relation: sharing.Shared}, false, nil
	}
	declared = h.isDeclaredShared(offer.Path)
	disk, err := h.Tracker.OpenBeneath(path, os.O_RDONLY)
	if errors.Is(err, os.ErrNotExist) {
		return sharing.Verdict{Relation: sharing.Separate}, declared, nil
	} else if err != nil {
		return verdict, declared, err
	}
	defer disk.Close()
	verdict, err = sharing.Judge(offer.Evidence, disk, sharing.Circumstances{Declared: declared, ProbeMissing: offer.Proof.Token != ""})
	return verdict, declared, err
}

func (h *Host) isDeclaredShared(path string) bool {
	_, err := storage.Confine(path, h.config().SharedDirectories)
	return err == nil
}

// isShared is for what is sent ahead, where a wrong answer costs only bytes.
func (h *Host) isShared(proof storage.Proof, stated, resolved string) bool {
	return h.isDeclaredShared(stated) || h.Tracker.Proves(proof, resolved)
}

// isEmpty reports whether replacing a layer's file would lose nothing.
func (in *incoming) isEmpty(layer *incomingLayer) (bool, error) {
	disk, err := in.host.Tracker.OpenBeneath(layer.Path, os.O_RDONLY)
	if err != nil {
		return false, err
	}
	defer disk.Close()
	blank, err := sharing.IsBlank(in.ctx, disk)
	// A guest can make its raw disk begin like an empty qcow2 image.
	if blank || err != nil || layer.offer.Format != storage.QCOW2 {
		return blank, err
	}
	return storage.IsEmpty(layer.Path)
}
