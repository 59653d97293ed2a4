// An application as a team would write it: the AWS SDK for Go, configured by its environment alone.
//
//	s3client put KEY TEXT   uploads TEXT to $BUCKET_NAME, reads it back and prints it
//	s3client load           writes and reads until the key "stop" exists, with no retries, and prints a JSON report
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

const (
	loadWriters = 4
	loadPause   = 100 * time.Millisecond
	timeLimit   = 5 * time.Minute
)

type bucket struct {
	client *s3.Client
	name   string
}

type report struct {
	Written []string `json:"written"`
	Errors  []string `json:"errors"`
}

func (b bucket) roundTrip(ctx context.Context, key, text string) error {
	put := &s3.PutObjectInput{Bucket: &b.name, Key: &key, Body: strings.NewReader(text)}
	if _, err := b.client.PutObject(ctx, put); err != nil {
		return err
	}
	object, err := b.client.GetObject(ctx, &s3.GetObjectInput{Bucket: &b.name, Key: &key})
	if err != nil {
		return err
	}
	defer object.Body.Close()
	stored, err := io.ReadAll(object.Body)
	if err == nil && string(stored) != text {
		return fmt.Errorf("%s holds %q, not %q", key, stored, text)
	}
	return err
}

func (b bucket) stopped(ctx context.Context) bool {
	_, err := b.client.HeadObject(ctx, &s3.HeadObjectInput{Bucket: &b.name, Key: aws.String("stop")})
	return err == nil || ctx.Err() != nil
}

func (b bucket) load(ctx context.Context) report {
	result := report{Written: []string{}, Errors: []string{}}
	var lock sync.Mutex
	var writers sync.WaitGroup
	for writer := range loadWriters {
		writers.Go(func() {
			for n := 0; !b.stopped(ctx); n++ {
				key := fmt.Sprintf("load/%d-%d", writer, n)
				err := b.roundTrip(ctx, key, key)
				lock.Lock()
				if err == nil {
					result.Written = append(result.Written, key)
				} else {
					result.Errors = append(result.Errors, err.Error())
				}
				lock.Unlock()
				time.Sleep(loadPause)
			}
		})
	}
	writers.Wait()
	return result
}

func run(args []string) error {
	ctx, cancel := context.WithTimeout(context.Background(), timeLimit)
	defer cancel()
	settings, err := config.LoadDefaultConfig(ctx)
	if err != nil {
		return err
	}
	name := os.Getenv("BUCKET_NAME")
	switch {
	case len(args) == 3 && args[0] == "put":
		if err := (bucket{s3.NewFromConfig(settings), name}).roundTrip(ctx, args[1], args[2]); err != nil {
			return err
		}
		fmt.Println(args[2])
		return nil
	case len(args) == 1 && args[0] == "load":
		// A retry would hide the very failures that this looks for.
		client := s3.NewFromConfig(settings, func(options *s3.Options) { options.Retryer = aws.NopRetryer{} })
		return json.NewEncoder(os.Stdout).Encode(bucket{client, name}.load(ctx))
	default:
		return errors.New("usage: s3client put KEY TEXT | s3client load")
	}
}

func main() {
	if err := run(os.Args[1:]); err != nil {
		log.Fatal(err)
	}
}
