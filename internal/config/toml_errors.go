package config

import (
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"sort"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// A missingError is about a key that a file lacks, and so about none of its lines.
type missingError struct{ key, wanted string }

func (e *missingError) Error() string { return fmt.Sprintf("%s is missing; give %s", e.key, e.wanted) }

// A draft is a file that has a mistake.
type draft struct {
	content []byte
	entries []entry
	// blank is the document before any of the file was decoded into it.
	blank document
}

// explain gives an error of decode the line and the key that it is about.
func (d draft) explain(err error) error {
	if _, isMissing := errors.AsType[*missingError](err); isMissing {
		return err
	}
	culprit := d.firstToCause(err)
	bad, isDecoders := errors.AsType[*toml.DecodeError](err)
	if isDecoders {
		err = errors.New(strings.TrimPrefix(bad.Error(), "toml: "))
	}
	if culprit < len(d.entries) {
		return d.explainEntry(d.entries[culprit], err)
	}
	if begins, isBroken := d.firstBrokenLine(); isBroken && isDecoders {
		line, _ := bad.Position()
		return d.explainSyntax(begins, line, err)
	}
	return err
}

// explainEntry says what a key takes, if it has the wrong type. The decoder would describe that by Go's types.
func (d draft) explainEntry(e entry, err error) error {
	wanted := keysOf(d.blank)[strings.ToLower(e.key[0])]
	switch isInner := len(e.key) > 1; {
	case isInner && wanted.Kind() != reflect.Map:
		first := slices.IndexFunc(d.entries, func(other entry) bool { return other.key[0] == e.key[0] })
		return wrongType(d.entries[first], wanted)
	case isInner && (len(e.key) > 2 || e.kind != unstable.String):
		return e.explain(errors.New(`it must be like "here" = "there", with both in quotes`))
	case !isInner && e.kind != valueTypes[wanted].kind:
		return wrongType(e, wanted)
	}
	return e.explain(err)
}

// firstToCause finds the entry that gives this error, so that no check of a value has to know where
// that was written. With a mistake of syntax, there is none.
func (d draft) firstToCause(err error) int {
	causes := func(text []byte) bool {
		got := decode(text, copyOf(d.blank))
		return got != nil && got.Error() == err.Error()
	}
	// Most mistakes show in one entry alone, which is quick to find in a long file.
	var header []byte
	for i, e := range d.entries {
		text := d.content[e.start:e.end]
		if e.isHeader {
			header, text = text, nil
		}
		if causes(slices.Concat(header, text)) {
			return i
		}
	}
	// The others need an earlier entry too, as when a key is given twice.
	return sort.Search(len(d.entries), func(i int) bool { return causes(d.content[:d.entries[i].end]) })
}

var assignment = regexp.MustCompile(`^\s*([\w.-]+|"[^"]*"|'[^']*')\s*=`)

// explainSyntax takes the line on which the broken entry begins, and that on which the parser gave up.
func (d draft) explainSyntax(begins, line int, err error) error {
	text := strings.Split(string(d.content), "\n")[begins-1]
	match := assignment.FindStringSubmatch(text)
	if match == nil {
		return fmt.Errorf("line %d: %.40q is neither KEY = VALUE, a [table] nor a # comment: %w", begins, strings.TrimSpace(text), err)
	}
	key := match[1]
	if wanted, isKnown := keysOf(d.blank)[strings.ToLower(key)]; isKnown {
		err = fmt.Errorf("%w; it must be %s", err, valueTypes[wanted].words)
	}
	if line > begins {
		err = fmt.Errorf("at line %d: %w", line, err)
	}
	return fmt.Errorf("%s on line %d: %w", key, begins, err)
}

// firstBrokenLine returns the line on which the text begins that the parser could not make an entry of.
func (d draft) firstBrokenLine() (line int, isBroken bool) {
	var sound []byte
	if n := len(d.entries); n > 0 {
		sound = d.content[:d.entries[n-1].end]
	}
	from := strings.Count(string(sound), "\n")
	for i, text := range strings.Split(string(d.content[len(sound):]), "\n") {
		if text = strings.TrimSpace(text); text != "" && !strings.HasPrefix(text, "#") {
			return from + i + 1, true
		}
	}
	return 0, false
}

// copyOf shares no list with the original, since the decoder may write into one.
func copyOf(original document) document {
	copied := reflect.New(reflect.TypeOf(original).Elem())
	copied.Elem().Set(reflect.ValueOf(original).Elem())
	for _, value := range copied.Elem().Fields() {
		if value.Kind() == reflect.Slice && !value.IsNil() {
			value.Set(reflect.AppendSlice(reflect.MakeSlice(value.Type(), 0, value.Len()), value))
		}
	}
	same, _ := reflect.TypeAssert[document](copied)
	return same
}

// A wrongSetting is about a key of handoff.toml whose value reads well, but names something that is wrong.
type wrongSetting struct {
	key string
	err error
}

// locate adds the file, and the line if the key is set there.
func (e *wrongSetting) locate(path string) error {
	if line := lineOf(path, e.key); line > 0 {
		return fmt.Errorf("%s: %s on line %d: %w", path, e.key, line, e.err)
	}
	return fmt.Errorf("%s: %s, which is left at its default: %w", path, e.key, e.err)
}

// lineOf returns 0 for a key that a file does not set.
func lineOf(path, key string) int {
	content, _ := readText(path) // A file that cannot be read sets none.
	for _, e := range entriesOf(content) {
		if strings.EqualFold(e.key[0], key) {
			return e.line
		}
	}
	return 0
}
