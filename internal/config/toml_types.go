package config

import (
	"errors"
	"fmt"
	"reflect"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"

	"handoff/migrate/link"
)

// A valueType is what a key takes, in TOML's terms and in words.
type valueType struct {
	kind  unstable.Kind
	words string
}

var valueTypes = map[reflect.Type]valueType{
	reflect.TypeFor[int]():               {unstable.Integer, "a whole number without quotes"},
	reflect.TypeFor[bool]():              {unstable.Bool, "true or false, without quotes"},
	reflect.TypeFor[string]():            {unstable.String, "text in quotes"},
	reflect.TypeFor[[]string]():          {unstable.Array, `a list of texts in quotes, such as ["one", "two"]`},
	reflect.TypeFor[map[string]string](): {unstable.Table, `a table, with lines such as "here" = "there"`},
	reflect.TypeFor[Duration]():          {unstable.String, `a length of time in quotes, such as "90s" or "5m"`},
	reflect.TypeFor[Size]():              {unstable.String, `a size in quotes, such as "8 GiB"`},
	reflect.TypeFor[Rate]():              {unstable.String, `a rate in quotes, such as "10 Mbit/s"`},
	reflect.TypeFor[Mode]():              {unstable.String, `a mode in quotes, such as "auto" or "zstd-2"`},
	reflect.TypeFor[link.Fingerprint]():  {unstable.String, "the 64 hex digits that `handoff id` prints, in quotes"},
}

// An entry is one of a file's top-level keys, as it was written.
type entry struct {
	key  string
	line int
	kind unstable.Kind // It is Invalid for a list that holds anything but strings.
}

// checkTypeAt fails if the key that a line belongs to has a value of the wrong type. The
// decoder finds that too, but describes it by Go's types.
func checkTypeAt(line int, content []byte, of document) error {
	written, found := entryAt(line, content)
	if !found {
		return nil
	}
	for field := range reflect.TypeOf(of).Elem().Fields() {
		key := field.Tag.Get("toml")
		wanted := valueTypes[field.Type]
		if strings.EqualFold(key, written.key) && written.kind != wanted.kind {
			return fmt.Errorf("line %d: %s must be %s", written.line, key, wanted.words)
		}
	}
	return nil
}

// entryAt finds nothing for a line whose syntax is wrong.
func entryAt(line int, content []byte) (last entry, found bool) {
	var parser unstable.Parser
	parser.Reset(content)
	for parser.NextExpression() {
		expression := parser.Expression()
		key := expression.Key()
		key.Next()
		next := entry{key: string(key.Node().Data), line: parser.Shape(key.Node().Raw).Start.Line}
		if next.line > line {
			return last, found
		}
		switch {
		case expression.Kind != unstable.KeyValue:
			next.kind = unstable.Table
		case last.kind == unstable.Table:
			continue // This key is a part of the table above it.
		case !key.IsLast():
			next.kind = unstable.InlineTable // A dotted key makes one.
		default:
			next.kind = kindOf(expression.Value())
		}
		last, found = next, true
	}
	if err, isSyntax := errors.AsType[*unstable.ParserError](parser.Error()); isSyntax {
		found = found && parser.Shape(parser.Range(err.Highlight)).Start.Line > line
	}
	return last, found
}

func kindOf(value *unstable.Node) unstable.Kind {
	for items := value.Children(); value.Kind == unstable.Array && items.Next(); {
		if items.Node().Kind != unstable.String {
			return unstable.Invalid
		}
	}
	return value.Kind
}
