package store

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"

	"handoff/internal/durable"
	"handoff/internal/peers"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
)

const mostFiles = 64

// No file's name can be a layer's, which ends in .qcow2.
var fileNameForm = regexp.MustCompile(`^([a-z]+(\.xml)?|tpm/[0-9A-Za-z._/-]{1,100})$`)

func (p *point) fileName(name string) string {
	return fmt.Sprintf("%06d.%s", p.Number, strings.ReplaceAll(name, "/", "+"))
}

// intactFiles returns the digests of those of the newest point's files that still have them.
func (r *record) intactFiles() map[string]string {
	intact := map[string]string{}
	if newest := r.newest(); newest != nil {
		for name, digest := range newest.Files {
			if _, err := r.readFile(newest, name); err == nil {
				intact[name] = digest
			}
		}
	}
	return intact
}

func (r *record) readFile(p *point, name string) ([]byte, error) {
	path := r.path(p.fileName(name))
	content, err := os.ReadFile(path)
	if err == nil && protocol.DigestOf(content) != p.Files[name] {
		return nil, fmt.Errorf("%s is damaged", path)
	}
	return content, err
}

// A Guest is what a point has of one, beside its data.
type Guest struct {
	// XML is the definition that it would have started with next. Map gives that this host's names.
	XML string
	Map peers.Map
	// Targets are those of the disks that the point has.
	Targets []string
}

// NewestGuest is for a replica that has a point.
func (s *Service) NewestGuest(uuid string) (Guest, error) {
	r, err := s.records.load(uuid)
	if err != nil {
		return Guest{}, err
	}
	if r.newest() == nil {
		return Guest{}, errNoPoint
	}
	return r.guestOf(r.newest())
}

// withFiles returns the next point in place of one that a move has made, which has only disks.
func (r *record) withFiles(p *point) *point {
	for i := range r.Points {
		if r.Points[i].Number >= p.Number && len(r.Points[i].Files) > 0 {
			return &r.Points[i]
		}
	}
	return p
}

// guestOf takes the stored definition, unless that lacks a disk which the guest had.
func (r *record) guestOf(p *point) (Guest, error) {
	guest := Guest{Map: r.Map}
	for _, l := range p.Layers {
		guest.Targets = append(guest.Targets, l.Target)
	}
	p = r.withFiles(p)
	for _, name := range []string{protocol.StoredXMLFile, protocol.DomainXMLFile} {
		if p.Files[name] == "" {
			continue
		}
		document, err := r.readFile(p, name)
		if err != nil {
			return guest, err
		}
		guest.XML = string(document)
		if definition, err := domxml.ParseDefinition(guest.XML); err == nil && definition.HasDisks(guest.Targets) {
			return guest, nil
		}
	}
	return guest, errors.New("the point has no definition, since it is the first after a move; the next round brings one")
}

func digestsOf(files []protocol.PointFile) (map[string]string, error) {
	digests := map[string]string{}
	for _, file := range files {
		if !fileNameForm.MatchString(file.Name) || strings.HasSuffix(file.Name, ".qcow2") || len(digests) == mostFiles {
			return nil, errMalformed
		}
		digests[file.Name] = file.Digest
	}
	return digests, nil
}

// writeFiles gives the unfinished point its files. One that has not changed is a link to the newest point's.
func (r *record) writeFiles(files []protocol.PointFile, intact map[string]string) error {
	for _, file := range files {
		name := r.Unfinished.fileName(file.Name)
		if err := r.remove(name); err != nil {
			return err
		}
		var err error
		if digest, isIntact := intact[file.Name]; isIntact && digest == file.Digest {
			err = os.Link(r.path(r.newest().fileName(file.Name)), r.path(name))
		} else {
			err = r.writeFile(name, file)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *record) writeFile(name string, file protocol.PointFile) error {
	content, err := file.Content.Unpack(protocol.MaxPointFile)
	if err != nil || protocol.DigestOf(content) != file.Digest {
		return fmt.Errorf("%s does not match its digest", file.Name)
	}
	if err := checkRoom(r.Directory, int64(len(content))); err != nil {
		return err
	}
	return durable.WriteFile(r.path(name), content, 0o600)
}
