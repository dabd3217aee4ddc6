//! A data directory with a bucket. The stores' common behaviour is tested with one too, wherever `each_store` is used.

mod damage;
mod fencing;
mod outages;
mod restore;
mod space;

use crate::support::*;

const MIB: usize = 1 << 20;
const ACK: [&str; 2] = ["--ack", "object-store"];
/// After its first upload, a server with these flags makes no other while a test lasts.
const RARE_UPLOADS: [&str; 2] = ["--upload-interval", "1h"];

#[test]
fn flags_that_cannot_work_are_refused_by_name() {
    let data = DataDir::new();
    let (path, inside) = (data.as_str(), format!("file://{}/bucket", data.as_str()));
    let with_url = |url| refusal_to_start(&["--data-dir", path, "--object-store", url]);
    for (refusal, words) in [
        (refusal_to_start(&["--object-store", "s3://bucket"]), "needs --data-dir"),
        (refusal_to_start(&["--data-dir", path, "--ack", "object-store"]), "--ack object-store needs --object-store"),
        (refusal_to_start(&["--data-dir", path, "--disk-budget", "1GiB"]), "--disk-budget needs --object-store"),
        (refusal_to_start(&["--nats-url", "nats://127.0.0.1:1", "--object-store", "s3://bucket"]), "--nats-url"),
        (with_url("bucket/prefix"), "s3://bucket/prefix"),
        (with_url("https://127.0.0.1/bucket"), "s3://bucket/prefix"),
        (with_url("file://relative/folder"), "three slashes"),
        (with_url(&inside), "within each other"),
        (with_url("s3://key:hunter2@bucket/prefix"), "go in variables"),
    ] {
        assert!(refusal.contains(words) && !refusal.contains("hunter2"), "{refusal}");
    }
    assert_eq!(data.files(""), [""; 0].map(std::path::PathBuf::from));
}

/// The addresses are on loopback, so that nothing else is contacted even if the refusal should ever be lost.
#[test]
fn no_metadata_service_is_asked_for_credentials_unless_the_flag_says_so() {
    let (data, nowhere) = (DataDir::new(), "http://127.0.0.1:1");
    let mut command = binary();
    command.args(["--data-dir", data.as_str(), "--object-store", "s3://bucket/prefix"]);
    command.envs([("AWS_ENDPOINT_URL", nowhere), ("AWS_METADATA_ENDPOINT", nowhere), ("AWS_ACCESS_KEY_ID", "")]);
    command.envs([("AWS_SSE_KMS_KEY_ID", "key"), ("AWS_WEB_IDENTITY_TOKEN_FILE", "/dev/null")]);
    let refusal = refusal_of(&mut command);
    assert!(refusal.contains("AWS_ACCESS_KEY_ID") && refusal.contains("--instance-credentials"), "{refusal}");

    command.envs([("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "secret")]);
    for (name, value) in
        [("AWS_ENDPOINT_URL_S3", "127.0.0.1:1"), ("AWS_REGION", "eu west"), ("AWS_SESSION_TOKEN", "{\n}")]
    {
        assert!(refusal_of(command.env(name, value)).contains(name));
        command.env_remove(name);
    }
}

#[test]
#[ignore = "needs S3"]
fn a_wrong_key_or_bucket_is_named_at_the_start() {
    let (mut bucket, data) = (Bucket::on_s3(), DataDir::new());
    let refusal = refusal_of(bucket.command(&["--data-dir", data.as_str()]).env("AWS_SECRET_ACCESS_KEY", "hunter2"));
    assert!(refusal.contains("SignatureDoesNotMatch") && !refusal.contains("hunter2"), "{refusal}");
    bucket.url = "s3://no-such-bucket/prefix".into();
    assert!(bucket.refusal(&data).contains("NoSuchBucket"));
}
