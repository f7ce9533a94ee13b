"""Test results and stores on an S3 server that runs on loopback, with made-up credentials."""

import os
import threading

import boto3
import pytest
from moto.server import create_backend_app
from werkzeug.serving import make_server

from helpers import run_command, write_record


class Bucket:
    """Run a mock S3 server with one bucket, `lab`, and run the command against it.

    A request whose path contains `denied` gets a 403.
    """

    def __init__(self, folder):
        self.folder, self.denied, moto = folder, "\0", create_backend_app("s3")

        def application(environ, respond):
            if self.denied in environ["PATH_INFO"]:
                respond("403 Forbidden", [("Content-Type", "application/xml")])
                return [b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"]
            return moto(environ, respond)

        self.server = make_server("127.0.0.1", 0, application, threaded=True)
        threading.Thread(target=self.server.serve_forever, daemon=True).start()
        self.endpoint = f"http://127.0.0.1:{self.server.port}"
        keys = {"aws_access_key_id": "test", "aws_secret_access_key": "test", "region_name": "us-east-1"}
        self.client = boto3.client("s3", endpoint_url=self.endpoint, **keys)
        self.client.create_bucket(Bucket="lab")

    def command(self, *args, key="test", expect=0):
        env = {"AWS_ENDPOINT_URL": self.endpoint, "FSSPEC_S3_ENDPOINT_URL": self.endpoint}
        env.update(AWS_ACCESS_KEY_ID=key, AWS_SECRET_ACCESS_KEY=key, AWS_DEFAULT_REGION="us-east-1")
        done = run_command(*args, env=env, cwd=self.folder, expect=expect)
        assert not list(self.folder.glob("s3*"))
        return done

    def read(self, key):
        return self.client.get_object(Bucket="lab", Key=key)["Body"].read()


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bucket")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("no_proxy", "127.0.0.1")
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
            patch.setenv(name, str(folder / "none"))
        bucket = Bucket(folder)
        for seed, name in enumerate("ab"):
            write_record(folder / "db", name, seed)
        bucket.command("evaluate", "db", "--detector", "riesz", "--out", "s3://lab/run", "--workers", 1)
        yield bucket
        bucket.server.shutdown()


def test_a_lost_object_is_noticed_and_remade(s3):
    evaluation = ("evaluate", "db", "--detector", "riesz", "--out", "s3://lab/harmed", "--workers", 0)
    s3.command(*evaluation)
    s3.command("check", "s3://lab/harmed")
    keys = [entry["Key"] for entry in s3.client.list_objects_v2(Bucket="lab", Prefix="harmed/")["Contents"]]
    s3.client.delete_object(Bucket="lab", Key=next(key for key in keys if key.startswith("harmed/scores/part-")))
    s3.client.put_object(Bucket="lab", Key=next(key for key in keys if key.endswith("first_int16/c/0")), Body=b"")
    assert "is missing" in s3.command("query", "s3://lab/harmed", "FROM summary", expect=2).stderr
    assert "damaged samples" in s3.command("check", "s3://lab/harmed", "--repair", expect=1).stdout
    assert "2 run" in s3.command(*evaluation).stderr
    s3.command("check", "s3://lab/harmed")


def test_results_resume_and_follow_an_edit(s3):
    write_record(s3.folder / "db", "a", 9)
    assert "1 run, 1 found done" in s3.command("evaluate", "db", "--detector", "riesz", "--out", "s3://lab/run").stderr


@pytest.mark.parametrize(
    ("args", "name", "expected"),
    [
        (("query", "s3://lab/run", "SELECT count(*) AS n FROM scores", "--out"), "a.csv", b"n\n2\n"),
        (("report", "s3://lab/run", "--out"), "r.html", b"Leaderboard"),
        (("plot", "db/a", "--detector", "riesz", "--out"), "p.png", b"PNG"),
        (("denoise", "db/a", "--out"), "clean.hea", b"clean.dat 16"),
        (("detect", "db/a", "--detector", "riesz", "--annotations"), "a.det", b"time resolution"),
        (("design", "--runs", 1, "--evaluations", 100, "--out", "d", "--export"), "f.json", b"coefficients"),
    ],
)
def test_every_output_file_can_be_a_url(s3, args, name, expected):
    s3.command(*args, f"s3://lab/files/{name}")
    assert expected in s3.read(f"files/{name}")


@pytest.mark.parametrize(
    "args",
    [
        ("evaluate", "db", "--out", "s3://lba/run"),
        ("ingest", "db", "--store", "s3://lba/store"),
        ("query", "s3://lab/run", "FROM scores", "--out", "s3://lba/a.csv"),
    ],
)
def test_a_mistyped_bucket_is_not_created(s3, args):
    stderr = s3.command(*args, expect=2).stderr
    assert "s3://lba" in stderr
    assert "does not exist" in stderr
    assert [bucket["Name"] for bucket in s3.client.list_buckets()["Buckets"]] == ["lab"]


@pytest.mark.parametrize(
    "args", [("query", "s3://lab/run", "FROM scores"), ("evaluate", "s3://lab/run/store", "--out", "x")]
)
def test_missing_credentials(s3, args):
    assert "credentials" in s3.command(*args, key="", expect=2).stderr


@pytest.mark.parametrize(("denied", "status"), [("first_int16/c/", 1), ("/index/", 2), ("/lab", 2)])
def test_a_refusal_is_not_called_damage(s3, monkeypatch, denied, status):
    monkeypatch.setattr(s3, "denied", denied)
    stderr = s3.command("evaluate", "s3://lab/run/store", "--detector", "riesz", "--out", "y", expect=status).stderr
    assert "access was denied" in stderr
    assert "damaged" not in stderr
