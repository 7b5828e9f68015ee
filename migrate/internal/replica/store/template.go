package store

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"os"
	"slices"

	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// A template is the backing file of a base: this host's own copy of the one that the guest's disk has.
//
// Nothing shows its owner that a replica needs it. So the replica has a hard link to it, and turns to that link if the
// file is deleted or replaced.
type template struct {
	storage.Layer
	// IsGone means that the base now names the link.
	IsGone bool `json:"gone,omitempty"`
	// Digest is that of its content at the time Modified. Nova touches its images, so the time alone shows no write.
	Modified int64  `json:"modified"`
	Digest   string `json:"digest"`
}

func templateName(target string) string { return "template." + target }

// withUsableTemplates takes out each template that this host lacks, or that a guest here writes to. One with other
// content does no harm, since the disk is compared with what its base shows.
func (s *Service) withUsableTemplates(ctx context.Context, r *record, disks []protocol.ReplicaDisk) []protocol.ReplicaDisk {
	disks = slices.Clone(disks)
	for i, disk := range disks {
		if disk.Template != nil && (r.Bases[disk.Target] != nil || !s.hasTemplate(ctx, *disk.Template)) {
			disks[i].Template = nil
		}
	}
	return disks
}

func (s *Service) hasTemplate(ctx context.Context, wanted storage.Info) bool {
	if _, err := storage.Confine(wanted.Path, s.host.Settings().DiskDirectories); err != nil || wanted.Format == "" {
		return false
	}
	here, err := storage.Inspect(wanted.Layer)
	if err != nil || here.Backing != nil || here.Size != wanted.Size {
		return false
	}
	isWritten := func(disk domxml.Disk) bool { return !disk.ReadOnly && storage.SameFile(disk.Path, wanted.Path) }
	domains, _ := s.host.Domains(ctx) // A write that this misses is noticed before each round.
	return !slices.ContainsFunc(domains, func(d *domxml.Definition) bool { return slices.ContainsFunc(d.Disks, isWritten) })
}

// linkTemplate returns nil if the base has to do without it, as when it is on another file system.
func (r *record) linkTemplate(ctx context.Context, target string, image storage.Layer) *template {
	name := templateName(target)
	if r.link(image.Path, name) != nil {
		return nil
	}
	linked := &template{Layer: image, Modified: modified(r.path(name))}
	var err error
	if linked.Digest, err = digestOfFile(ctx, r.path(name)); err != nil {
		_ = r.remove(name) // It goes with the base at the latest.
		return nil
	}
	return linked
}

// link gives a file a name in the replica's directory too.
func (r *record) link(path, name string) error {
	resolved, err := storage.Confine(path, []string{"/"})
	if err != nil {
		return err
	}
	if storage.IsDevice(resolved) {
		return fmt.Errorf("%s is a device", path)
	}
	if err := r.remove(name); err != nil {
		return err
	}
	return os.Link(resolved, r.path(name))
}

func digestOfFile(ctx context.Context, path string) (string, error) {
	file, err := storage.OpenImage(storage.Layer{Path: path, Format: storage.Raw})
	if err != nil {
		return "", err
	}
	defer file.Close()
	hash := sha256.New()
	err = file.Scan(file.Data(), func(offset int64, data []byte) error {
		hash.Write(binary.BigEndian.AppendUint64(nil, uint64(offset)))
		hash.Write(data)
		return context.Cause(ctx)
	})
	return fmt.Sprintf("%x", hash.Sum(nil)), err
}

// followTemplates keeps each base readable whatever has become of its template's path, and notices a write.
func (r *record) followTemplates(ctx context.Context, save func() error) error {
	for target, b := range r.Bases {
		if b.Template == nil {
			continue
		}
		before := *b.Template
		if err := r.followTemplate(ctx, target, b); err != nil {
			return fmt.Errorf("the template of disk %s: %w", target, err)
		}
		if *b.Template == before {
			continue
		}
		if err := save(); err != nil {
			return err
		}
	}
	return nil
}

func (r *record) followTemplate(ctx context.Context, target string, b *base) error {
	t := b.Template
	link := storage.Layer{Path: templateName(target), Format: t.Format}
	if !t.IsGone && !storage.SameFile(t.Path, r.path(link.Path)) {
		wasIntact := b.Modified == modified(r.path(b.Path))
		if err := storage.Rebase(r.inDirectory(b.Layer), link); err != nil {
			return err
		}
		t.IsGone = true
		if wasIntact {
			b.Modified = modified(r.path(b.Path))
		}
	}
	now := modified(r.path(link.Path))
	if now == t.Modified {
		return nil
	}
	digest, err := digestOfFile(ctx, r.path(link.Path))
	if err != nil {
		return err
	}
	if digest != t.Digest {
		r.suspect(target)
	}
	t.Modified, t.Digest = now, digest
	return nil
}
