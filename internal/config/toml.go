package config

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"reflect"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/pelletier/go-toml/v2"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

type document interface{ validate() error }

// readTOML is the one place where files that people write are read.
func readTOML(path string, into document) error {
	content, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if err := decodeTOML(content, into); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// tomlNames lists a directory's TOML files in order, without their ending. The directory may be absent.
func tomlNames(dir string) (names []string, err error) {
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

func decodeTOML(content []byte, into document) error {
	content, _, err := transform.Bytes(unicode.BOMOverride(guessEncoding(content).NewDecoder()), content)
	if err != nil {
		return err
	}
	content = []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ").Replace(string(content)))
	if err := checkDecoded(content); err != nil {
		return err
	}
	if err := toml.NewDecoder(bytes.NewReader(content)).DisallowUnknownFields().Decode(into); err != nil {
		return explain(err, content, into)
	}
	return into.validate()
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

func explain(err error, content []byte, into document) error {
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		key := strings.Join(unknown.Errors[0].Key(), ".")
		return fmt.Errorf("line %d: unknown key %q; the nearest is %q", line, key, nearestKey(key, into))
	}
	if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := bad.Position()
		if wrongType := checkTypeAt(line, content, into); wrongType != nil {
			return wrongType
		}
		return fmt.Errorf("line %d: %s", line, strings.TrimPrefix(bad.Error(), "toml: "))
	}
	return err
}

func nearestKey(key string, of document) (nearest string) {
	least := math.MaxInt
	for field := range reflect.TypeOf(of).Elem().Fields() {
		name := field.Tag.Get("toml")
		distance := levenshtein.ComputeDistance(key, name)
		if name != "-" && distance < least {
			nearest, least = name, distance
		}
	}
	return nearest
}
