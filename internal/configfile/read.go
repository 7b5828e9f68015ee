// Package configfile reads the files that people write in /etc/handoff, however an editor has saved them.
// Its errors name the line and the key of a mistake.
package configfile

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// A Document is a pointer to a struct that a TOML file is decoded into.
type Document interface {
	// Validate checks the decoded values, and may bring them into their usual spelling.
	Validate() error
}

// ReadTOML decodes a file into a document, and validates that.
func ReadTOML(path string, into Document) error {
	content, err := ReadText(path)
	if err != nil {
		return err
	}
	if err := decodeTOML(content, into); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// ReadText returns a file as UTF-8 with plain line ends, however an editor has saved it.
func ReadText(path string) ([]byte, error) {
	content, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	content, _, err = transform.Bytes(unicode.BOMOverride(guessEncoding(content).NewDecoder()), content)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ").Replace(string(content))), nil
}

// TOMLNames lists a directory's TOML files in order, without their ending. The directory may be absent.
func TOMLNames(dir string) (names []string, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, entry := range entries {
		if name, isTOML := strings.CutSuffix(entry.Name(), ".toml"); isTOML && !strings.HasPrefix(name, ".") {
			names = append(names, name)
		}
	}
	return names, nil
}

// decodeTOML names the line and the key of any mistake.
func decodeTOML(content []byte, into Document) error {
	if err := checkDecoded(content); err != nil {
		return err
	}
	file := faultyFile{content: content, entries: entriesOf(content), blank: copyOf(into)}
	if err := checkKeys(file.entries, into); err != nil {
		return err
	}
	if err := decode(content, into); err != nil {
		return file.explain(err)
	}
	return nil
}

func decode(content []byte, into Document) error {
	if err := toml.NewDecoder(bytes.NewReader(content)).DisallowUnknownFields().Decode(into); err != nil {
		return err
	}
	return into.Validate()
}

// guessEncoding finds UTF-16 without a byte-order mark by the zero in its first letter.
func guessEncoding(content []byte) encoding.Encoding {
	switch bytes.IndexByte(content[:min(2, len(content))], 0) {
	case 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case 1:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	return unicode.UTF8
}

// checkDecoded refuses to guess a code page, unless only a comment line depends on it.
func checkDecoded(content []byte) error {
	for i, line := range strings.Split(string(content), "\n") {
		if strings.Contains(line, "\ufffd") && !strings.HasPrefix(strings.TrimSpace(line), "#") {
			return fmt.Errorf("line %d is neither UTF-8 nor UTF-16; save the file as UTF-8", i+1)
		}
	}
	return nil
}
