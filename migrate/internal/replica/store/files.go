package store

import (
	"fmt"
	"os"
	"regexp"
	"strings"

	"handoff/internal/durable"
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
			content, err := os.ReadFile(r.path(newest.fileName(name)))
			if err == nil && protocol.DigestOf(content) == digest {
				intact[name] = digest
			}
		}
	}
	return intact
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
