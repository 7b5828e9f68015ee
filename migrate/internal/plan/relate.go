package plan

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"handoff/internal/sharing"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// inspect finds out what is in a layer's place.
func (p *Planner) inspect(layer *Layer) (err error) {
	if layer.IsNetwork() {
		layer.Identity = identityOf(layer.stated.Address)
		layer.Verdict = &sharing.Verdict{Relation: p.relateNetworkDisk(layer)}
		return nil
	}
	layer.Path, err = p.confineImage(layer.Offer.Path, !layer.IsWritable())
	if err != nil {
		return fmt.Errorf("is refused: %w", err)
	}
	layer.Unchanged = storage.Watch(layer.Path)
	_, err = os.Stat(layer.Path)
	layer.isAbsent = errors.Is(err, fs.ErrNotExist)
	isDeclared := p.isDeclaredShared(layer.Offer.Path)
	verdict := sharing.Verdict{Relation: sharing.Separate}
	if !layer.isAbsent {
		verdict, layer.Identity, err = p.relate(layer.Offer, layer.Path, isDeclared)
		if err != nil {
			return fmt.Errorf("cannot be read: %w", err)
		}
	}
	layer.Verdict = &verdict
	if isDeclared && verdict.Relation != sharing.Shared {
		return errors.New(notAsDeclared)
	}
	return nil
}

// Confine resolves a path that a peer names, and fails unless peers may use it.
func (p *Planner) Confine(path string) (string, error) {
	resolved, err := storage.Confine(path, p.Directories)
	if err != nil && p.isSharedDevice(path) {
		return filepath.EvalSymlinks(path)
	}
	return resolved, err
}

// confineImage is Confine, except that a file which is here already, and is only read, may be anywhere.
func (p *Planner) confineImage(path string, isReadOnly bool) (string, error) {
	resolved, refusal := p.Confine(path)
	if refusal == nil || !isReadOnly {
		return resolved, refusal
	}
	resolved, err := storage.Confine(path, []string{"/"})
	if err != nil {
		return "", refusal
	}
	if stat, err := os.Stat(resolved); err != nil || !stat.Mode().IsRegular() {
		return "", refusal
	}
	return resolved, nil
}

func (p *Planner) isConfined(layer *Layer) bool {
	_, err := p.Confine(layer.Offer.Path)
	return err == nil
}

func (p *Planner) isDeclaredShared(path string) bool {
	_, err := storage.Confine(path, p.SharedDirectories)
	return err == nil || p.isSharedDevice(path)
}

// isSharedDevice is for a link to a device at any depth in a shared directory, as in oVirt's
// block domains. Nothing there is ever written.
func (p *Planner) isSharedDevice(path string) bool {
	isAbove := func(dir string) bool { return strings.HasPrefix(path, filepath.Clean(dir)+"/") }
	return path == filepath.Clean(path) && storage.IsDevice(path) && slices.ContainsFunc(p.SharedDirectories, isAbove)
}

// relate judges whether a path here is the source's storage.
func (p *Planner) relate(
	offer protocol.LayerOffer, path string, isDeclared bool,
) (sharing.Verdict, sharing.Identity, error) {
	if p.Tracker.Proves(offer.Proof, path) {
		return sharing.Verdict{Relation: sharing.Shared}, sharing.Identity{}, nil
	}
	disk, err := p.Tracker.OpenBeneath(path, os.O_RDONLY)
	if err != nil {
		return sharing.Verdict{}, sharing.Identity{}, err
	}
	defer disk.Close()
	identity := sharing.Identify(disk)
	evidence := offer.Evidence
	if offer.Address != "" {
		evidence = nil // The source cannot read its own disk.
	}
	verdict, err := sharing.Judge(evidence, disk, sharing.Circumstances{
		Declared: isDeclared, ProbeMissing: offer.Proof.Token != "",
		WereSeparate: p.History.KnowsSeparate(identity, offer.Evidence),
	})
	return verdict, identity, err
}

func (p *Planner) relateNetworkDisk(layer *Layer) sharing.Relation {
	switch {
	case p.isSharedVolume(layer.Offer.Address, layer.stated.Address):
		return sharing.Shared
	case p.History.KnowsSeparate(layer.Identity, layer.Offer.Evidence):
		return sharing.Separate
	}
	return sharing.Unknown
}

func (p *Planner) isSharedVolume(source, own domxml.Address) bool {
	if source == "" || source.Volume() != own.Volume() {
		return false
	}
	return source.IsSameOnAnyHost(own) || slices.ContainsFunc(p.SharedVolumes, func(pattern string) bool {
		prefix, isOpen := strings.CutSuffix(pattern, "*")
		return own.Volume() == pattern || isOpen && strings.HasPrefix(own.Volume(), prefix)
	})
}
